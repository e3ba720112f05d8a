/* The remote drain of a thread's magazine (src/magazine/drain.c and thread.h).
 *
 * The owner pushes, pops and reopens, and the drainer closes, fences, checks and empties, both for
 * ever. The owner's stores wait in a buffer that only it can see. They reach memory at any time and
 * in any order, except that stores to one place keep theirs and a release passes nothing. That
 * covers x86-64's reordering and arm64's reordering of stores. The drainer needs no buffer: it
 * stores only under the thread's lock, and the barrier is a fence for its caller too.
 *
 * No object may be handed out twice or lost, and freed slots may not be touched. Each WITHOUT_
 * macro takes one step out of the protocol, and has to make an assertion fail. */

#define OBJECTS 2
#define CAPACITY 2
#define BUFFERED 4

/* Places in memory. */
#define ACTIVITY 0
#define LIMIT 1
#define COUNT 2
#define SLOTS 3

/* enum activity */
#define OUTSIDE 0
#define INSIDE 1
#define QUIET 2

/* Who has an object. Only the assertions and the choice of an object look at this. */
#define DEPOT 0
#define MAGAZINE 1
#define PROGRAM 2

byte memory[SLOTS + CAPACITY];
byte holder[OBJECTS];
bool locked;
byte capacity; /* under the lock; 0 while the magazine has no slots */

/* ---- The owner's store buffer, oldest first ---- */

byte buffered;
byte places[BUFFERED];
byte values[BUFFERED];
bool releases[BUFFERED];
hidden byte at;

inline store(place, value, release)
{
    d_step {
        buffered < BUFFERED;
        places[buffered] = place;
        values[buffered] = value;
        releases[buffered] = release;
        buffered++
    }
}

inline load(place, into)
{
    d_step {
        into = memory[place];
        at = 0;
        do
        :: at < buffered -> into = (places[at] == place -> values[at] : into); at++
        :: else -> break
        od;
        skip
    }
}

#define PASSES(entry, older) \
    (entry <= older || (!releases[entry] && places[entry] != places[older]))

inline write_back(entry)
{
    d_step {
        entry < buffered && PASSES(entry, 0) && PASSES(entry, 1) && PASSES(entry, 2);
        assert(places[entry] < SLOTS || capacity);
        memory[places[entry]] = values[entry];
        buffered--;
        at = entry;
        do
        :: at < buffered ->
            places[at] = places[at + 1];
            values[at] = values[at + 1];
            releases[at] = releases[at + 1];
            at++
        :: else -> break
        od;
        places[at] = 0;
        values[at] = 0;
        releases[at] = false
    }
}

active proctype hardware()
{
end:
    do
    :: write_back(0)
    :: write_back(1)
    :: write_back(2)
    :: write_back(3)
    od
}

inline lock()
{
    d_step { !locked; locked = true }
}

/* ---- The owner ---- */

inline thread_enter()
{
    store(ACTIVITY, INSIDE, false)
}

inline thread_leave()
{
#ifdef WITHOUT_RELEASE
    store(ACTIVITY, OUTSIDE, false)
#else
    store(ACTIVITY, OUTSIDE, true)
#endif
}

/* Both loads are relaxed, so either may come first. */
inline load_count_and_limit()
{
    if
    :: load(COUNT, count); load(LIMIT, limit)
    :: load(LIMIT, limit); load(COUNT, count)
    fi
}

inline choose(from)
{
    if
    :: d_step { holder[0] == from; object = 0 }
    :: d_step { holder[1] == from; object = 1 }
    fi
}

inline thread_pop()
{
    thread_enter();
    load_count_and_limit();
    if
    :: count > 0 && count <= limit ->
        load(SLOTS + count - 1, object);
        d_step { assert(capacity && holder[object] == MAGAZINE); holder[object] = PROGRAM };
        store(COUNT, count - 1, false)
    :: else
    fi;
    thread_leave()
}

inline put(release)
{
    store(SLOTS + count, object, false);
    d_step { assert(capacity); holder[object] = MAGAZINE };
    store(COUNT, count + 1, release)
}

inline thread_push()
{
    choose(PROGRAM);
    thread_enter();
    load_count_and_limit();
    if
    :: count < limit -> put(true)
    :: else -> holder[object] = DEPOT
    fi;
    thread_leave()
}

/* smt_thread_prepare, and smt_thread_load if the depot has an object. Neither raises the flag. */
inline reopen()
{
    lock();
    capacity = CAPACITY;
    store(LIMIT, CAPACITY, false);
    if
    :: choose(DEPOT); load(COUNT, count); put(false)
    :: skip
    fi;
    d_step { buffered == 0; locked = false }
}

active proctype owner()
{
    byte count, limit, object;
    do
    ::  if
        :: thread_pop()
        :: thread_push()
        :: reopen()
        fi;
        d_step { count = 0; limit = 0; object = 0 }
    od
}

/* ---- The drainer. smt_drain_lock lets only one run. ---- */

inline close_magazines()
{
    lock();
    if
    :: d_step { memory[ACTIVITY] == OUTSIDE; memory[ACTIVITY] = QUIET } /* has_been_quiet */
    :: skip
    fi;
    if
    :: capacity -> memory[LIMIT] = 0
    :: skip /* it seems busy, and only some other magazine is closed */
    fi;
    locked = false
}

/* There is a moment during the call at which the owner's buffer is empty. */
inline smt_cpu_barrier()
{
#ifdef WITHOUT_BARRIER
    skip
#else
    buffered == 0
#endif
}

inline smt_thread_retire()
{
    left = memory[COUNT];
    do
    :: d_step {
            left > 0;
            left--;
            assert(holder[memory[SLOTS + left]] == MAGAZINE);
            holder[memory[SLOTS + left]] = DEPOT
        }
    :: else -> break
    od;
    memory[COUNT] = 0;
    d_step {
        assert(holder[0] != MAGAZINE && holder[1] != MAGAZINE);
        memory[LIMIT] = 0;
        capacity = 0
    }
}

#ifdef WITHOUT_STILL_CLOSED
#define IS_CLOSED true
#else
#define IS_CLOSED (memory[LIMIT] == 0)
#endif

#ifdef WITHOUT_FLAG
#define IS_OUTSIDE true
#else
#define IS_OUTSIDE (memory[ACTIVITY] != INSIDE)
#endif

inline empty_closed()
{
    lock();
    if
    :: capacity && IS_CLOSED ->
        if
        :: IS_OUTSIDE -> smt_thread_retire()
        :: else
        fi
    :: else
    fi;
    locked = false
}

active proctype drainer()
{
    byte left;
    do
    ::  close_magazines();
        if
        :: smt_cpu_barrier();
            do /* it may try again while the owner is in the way */
            :: empty_closed()
            :: break
            od
        :: skip /* the kernel refused, and the magazine stays closed */
        fi
    od
}
