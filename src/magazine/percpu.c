#include "magazine/percpu.h"

#include "slab/books.h"

#include <string.h>

enum { MOST_CPU_LOCKS = 256, SHELF_MAGAZINES = 2, STACKS_PER_BARRIER = 32 };

/* Unused while sequences work. A CPU's lock covers its magazines in every cache. */
static struct {
    struct lock lock;
} __attribute__((aligned(CACHE_LINE))) cpu_locks[MOST_CPU_LOCKS];

static struct lock *lock_of(size_t cpu)
{
    return &cpu_locks[cpu % MOST_CPU_LOCKS].lock;
}

static size_t stack_size(const struct percpu *percpu)
{
    return sizeof(struct cpu_stack) + percpu->capacity * sizeof(void *);
}

static size_t shelf_capacity(const struct depot *depot)
{
    return SHELF_MAGAZINES * magazine_most(depot);
}

static struct cpu_stack *stack_at(cpu_stack_slot *table, size_t cpu)
{
    /* Acquire: pairs with the exchange in install. The sequences rely on x86's order for this. */
    return atomic_load_explicit(&table[cpu], memory_order_acquire);
}

static bool install(cpu_stack_slot *table, size_t cpu, struct cpu_stack *stack)
{
    struct cpu_stack *none = NULL;
    /* Release: pairs with stack_at. */
    return atomic_compare_exchange_strong_explicit(&table[cpu], &none, stack, memory_order_release,
                                                   memory_order_relaxed);
}

void smt_percpu_init(struct percpu *percpu, const struct depot *depot)
{
    percpu->capacity = max_size(magazine_most(depot), 4) - 1; /* with its header, a power of two */
}

static cpu_stack_slot *provide_table(struct percpu *percpu)
{
    cpu_stack_slot *table = percpu_table(percpu);
    if (table)
        return table;
    cpu_stack_slot *fresh = smt_books_zalloc(smt_cpu_slots * sizeof *table);
    /* Release and acquire: pairs with percpu_table, and with this exchange in a rival. */
    if (!fresh || atomic_compare_exchange_strong_explicit(
                      &percpu->table, &table, fresh, memory_order_acq_rel, memory_order_acquire))
        return fresh;
    smt_books_free(fresh, smt_cpu_slots * sizeof *table);
    return table;
}

bool smt_percpu_provide(struct percpu *percpu, struct depot *depot)
{
    cpu_stack_slot *table = provide_table(percpu);
    unsigned cpu = smt_cpu_current();
    if (table && LOAD(table[cpu]))
        return true;
    /* Once the barrier is refused, a magazine could never be taken back. */
    if (!table || (smt_cpu_uses_rseq && !smt_cpu_has_barrier()))
        return false;
    struct cpu_stack *stack = smt_books_alloc(stack_size(percpu));
    if (!stack)
        return false;
    STORE(stack->count, 0);
    STORE(stack->used, true);
    if (!install(table, cpu, stack))
        smt_books_free(stack, stack_size(percpu));

    size_t capacity = shelf_capacity(depot);
    void **shelf = smt_books_alloc(capacity * sizeof *shelf);
    if (shelf && !smt_shard_add_shelf(smt_depot_own_shard(depot), shelf, capacity))
        smt_books_free(shelf, capacity * sizeof *shelf);
    return true;
}

size_t smt_percpu_pop_locked(cpu_stack_slot *table, void **batch, size_t most)
{
    unsigned cpu = smt_cpu_current();
    size_t moved = 0;
    smt_lock(lock_of(cpu));
    struct cpu_stack *stack = stack_at(table, cpu);
    if (stack) {
        moved = min_size(most, LOAD(stack->count));
        STORE(stack->count, LOAD(stack->count) - (uint32_t)moved);
        STORE(stack->used, true);
        memcpy(batch, stack->slots + LOAD(stack->count), moved * sizeof *batch);
    }
    smt_unlock(lock_of(cpu));
    return moved;
}

size_t smt_percpu_push_locked(cpu_stack_slot *table, size_t capacity, void *const *batch,
                              size_t most)
{
    unsigned cpu = smt_cpu_current();
    size_t moved = 0;
    smt_lock(lock_of(cpu));
    struct cpu_stack *stack = stack_at(table, cpu);
    if (stack) {
        moved = min_size(most, capacity - LOAD(stack->count));
        memcpy(stack->slots + LOAD(stack->count), batch, moved * sizeof *batch);
        STORE(stack->count, LOAD(stack->count) + (uint32_t)moved);
        STORE(stack->used, true);
    }
    smt_unlock(lock_of(cpu));
    return moved;
}

/* Magazines that are out of their table, but that a sequence may still be working on. */
struct withdrawn {
    size_t count;
    struct cpu_stack *stacks[STACKS_PER_BARRIER];
    unsigned cpus[STACKS_PER_BARRIER];
};

static void withdraw(cpu_stack_slot *table, unsigned cpu, struct withdrawn *withdrawn)
    REQUIRES(smt_drain_lock)
{
    withdrawn->stacks[withdrawn->count] = stack_at(table, cpu);
    withdrawn->cpus[withdrawn->count++] = cpu;
    if (smt_cpu_uses_rseq) {
        STORE(table[cpu], NULL);
        return;
    }
    smt_lock(lock_of(cpu));
    STORE(table[cpu], NULL);
    smt_unlock(lock_of(cpu));
}

static void empty_withdrawn(struct percpu *percpu, struct depot *depot, struct withdrawn *withdrawn)
    REQUIRES(smt_drain_lock)
{
    bool ours = !withdrawn->count || !smt_cpu_uses_rseq || smt_cpu_barrier();
    for (size_t i = 0; i < withdrawn->count; i++) {
        struct cpu_stack *stack = withdrawn->stacks[i];
        if (ours) {
            smt_depot_give(depot, stack->slots, LOAD(stack->count), GIVE_IDLE);
            smt_books_free(stack, stack_size(percpu));
        } else {
            /* If the CPU has a new one by now, this one is lost, which is safe. */
            install(percpu_table(percpu), withdrawn->cpus[i], stack);
        }
    }
    withdrawn->count = 0;
}

static bool drain_magazines(struct percpu *percpu, struct depot *depot, bool everything)
    REQUIRES(smt_drain_lock)
{
    cpu_stack_slot *table = percpu_table(percpu);
    struct withdrawn withdrawn = {0};
    bool more = false;
    for (unsigned cpu = 0; cpu < smt_cpu_slots; cpu++) {
        struct cpu_stack *stack = stack_at(table, cpu);
        if (stack && !everything && LOAD(stack->used)) {
            STORE(stack->used, false);
            more = true;
        } else if (stack) {
            withdraw(table, cpu, &withdrawn);
        }
        if (withdrawn.count == STACKS_PER_BARRIER)
            empty_withdrawn(percpu, depot, &withdrawn);
    }
    empty_withdrawn(percpu, depot, &withdrawn);
    return more;
}

static void remove_shelves(struct depot *depot, bool now)
{
    EACH_SHARD(shard, depot)
        smt_books_free(smt_depot_clear_shelf(depot, shard, now, true),
                       shelf_capacity(depot) * sizeof(void *));
}

bool smt_percpu_drain(struct percpu *percpu, struct depot *depot, bool everything)
{
    if (!percpu_table(percpu))
        return false;
    bool more = false;
    smt_lock_shared(&smt_drain_lock);
    if (!smt_cpu_uses_rseq || smt_cpu_has_barrier())
        more = drain_magazines(percpu, depot, everything);
    if (smt_cpu_uses_rseq && !smt_cpu_has_barrier()) {
        void *batch[64]; /* only this CPU's magazine is within reach */
        for (size_t got; (got = percpu_pop(percpu, batch, COUNT_OF(batch)));)
            smt_depot_give(depot, batch, got, GIVE_IDLE);
    }
    /* Shelves come with new magazines, so they stay as long as any magazine does. */
    EACH_SHARD(shard, depot)
        smt_depot_clear_shelf(depot, shard, everything, false);
    if (!more)
        remove_shelves(depot, everything);
    smt_unlock(&smt_drain_lock);
    return more || smt_depot_totals(depot).shelved;
}

void smt_percpu_drop(struct percpu *percpu, struct depot *depot, bool forget)
{
    cpu_stack_slot *table = percpu_table(percpu);
    if (!table)
        return;
    smt_lock(&smt_drain_lock);
    STORE(percpu->table, NULL);
    smt_unlock(&smt_drain_lock);
    for (unsigned cpu = 0; cpu < smt_cpu_slots; cpu++) {
        struct cpu_stack *stack = stack_at(table, cpu);
        if (stack && !forget)
            smt_depot_give(depot, stack->slots, LOAD(stack->count), GIVE_IDLE);
        smt_books_free(stack, stack_size(percpu));
    }
    smt_books_free(table, smt_cpu_slots * sizeof *table);
    remove_shelves(depot, true);
}

size_t smt_percpu_count(struct percpu *percpu)
{
    size_t count = 0;
    cpu_stack_slot *table = percpu_table(percpu);
    for (unsigned cpu = 0; table && cpu < smt_cpu_slots; cpu++) {
        struct cpu_stack *stack = stack_at(table, cpu);
        count += stack ? LOAD(stack->count) : 0;
    }
    return count;
}

void smt_percpu_visit_locks(lock_visitor *visit)
{
    for (size_t cpu = 0; !smt_cpu_uses_rseq && cpu < min_size(smt_cpu_slots, MOST_CPU_LOCKS); cpu++)
        visit(lock_of(cpu));
}
