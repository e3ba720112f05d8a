/* Stands in for C's header, so that C++17 can include the library's internal ones. The layouts are
 * the same, and so is the code for each access. */
#pragma once

#define _Atomic(type) type

#define memory_order_relaxed __ATOMIC_RELAXED
#define memory_order_acquire __ATOMIC_ACQUIRE
#define memory_order_release __ATOMIC_RELEASE
#define memory_order_seq_cst __ATOMIC_SEQ_CST

#define atomic_load_explicit __atomic_load_n
#define atomic_store_explicit __atomic_store_n
#define atomic_fetch_add_explicit __atomic_fetch_add
#define atomic_signal_fence __atomic_signal_fence
