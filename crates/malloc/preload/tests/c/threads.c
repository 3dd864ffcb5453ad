/* Threads that share blocks, come and go, and outnumber the caches. */

#include "scenario.h"

#include <semaphore.h>

static _Atomic(size_t *) mailboxes[256];
static atomic_int running;

/* Swaps blocks with other threads. Each holds its own size throughout. */
static void *trade(void *seed) {
    uint32_t random = (uint32_t)(uintptr_t)seed;
    for (int i = 0; i < 300000; i++) {
        random = random * 1664525 + 1013904223;
        size_t size = 16 + (random >> 12) % 600, *block = memset(malloc(size), (int)size, size);
        *block = size;
        block = atomic_exchange(&mailboxes[random >> 24], block);
        CHECK(block == NULL || is_filled(block + 1, *block, *block - sizeof *block));
        free(block);
    }
    stress(seed);
    running--;
    return NULL;
}

void trade_while_caches_are_emptied(void) {
    pthread_t threads[4];
    running = COUNT(threads);
    for (size_t i = 0; i < COUNT(threads); i++)
        threads[i] = spawn(trade, i);
    while (running != 0)
        malloc_trim(0), usleep(500);
    for (size_t i = 0; i < COUNT(threads); i++)
        join(threads[i]);
    for (size_t i = 0; i < COUNT(mailboxes); i++)
        free(mailboxes[i]);
    CHECK(cleave_malloc_stats().live_bytes < 8 * KIB);
}

SCENARIO(blocks_pass_between_threads) { trade_while_caches_are_emptied(); }

/* Marks each page, so that two mappings that overlap would show. */
static void *resize_mappings(void *seed) {
    uint32_t random = (uint32_t)(uintptr_t)seed;
    char *block = NULL, mark = (char)(1 + random);
    size_t size = 0;
    for (int i = 0; i < 400; i++) {
        random = random * 1664525 + 1013904223;
        size_t new_size = MIB / 2 + (random >> 8) % (4 * MIB);
        if (random >> 31) {
            free(block);
            block = NULL, size = 0;
        }
        CHECK((block = realloc(block, new_size)) != NULL);
        for (size_t at = 0; at < new_size; at += 4096) {
            CHECK(at >= size || block[at] == mark);
            block[at] = mark;
        }
        size = new_size;
        sched_yield();
    }
    free(block);
    return NULL;
}

SCENARIO(freed_mappings_pass_between_threads) {
    pthread_t threads[] = {spawn(resize_mappings, 1), spawn(resize_mappings, 2)};
    resize_mappings(NULL);
    join(threads[0]), join(threads[1]);
    CHECK(cleave_malloc_stats().mappings == 0);
}

static void *use_briefly(void *seed) {
    CHECK(cleave_malloc_stress((uintptr_t)seed, 30) == 0);
    return NULL;
}

static void run_short_threads(void *(*work)(void *), size_t count) {
    for (size_t first = 0; first < count; first += 4) {
        pthread_t threads[4];
        for (size_t i = 0; i < COUNT(threads); i++)
            threads[i] = spawn(work, (first + i) % 100);
        for (size_t i = 0; i < COUNT(threads); i++)
            join(threads[i]);
    }
}

SCENARIO(thousands_of_short_threads_leave_nothing) {
    run_short_threads(use_briefly, 400);
    size_t resident = resident_bytes(), live_bytes = cleave_malloc_stats().live_bytes;
    run_short_threads(use_briefly, 5000);
    CHECK(resident_bytes() < resident + 2 * MIB);
    CHECK(cleave_malloc_stats().live_bytes == live_bytes);
}

static pthread_barrier_t everyone;

static void *use_among_many(void *seed) {
    void *block = memset(malloc(100), (int)(uintptr_t)seed, 100);
    pthread_barrier_wait(&everyone);
    use_briefly(seed);
    pthread_barrier_wait(&everyone);
    CHECK(is_filled(block, (uintptr_t)seed, 100));
    free(block);
    return NULL;
}

SCENARIO(threads_may_outnumber_the_caches) {
    pthread_t threads[400];
    pthread_barrier_init(&everyone, NULL, COUNT(threads));
    for (size_t i = 0; i < COUNT(threads); i++)
        threads[i] = spawn(use_among_many, i);
    for (size_t i = 0; i < COUNT(threads); i++)
        join(threads[i]);
}

static pthread_key_t key;
static atomic_int destructor_runs;

/* It sets its key again, and so runs in every round of destructors, the last included. */
static void destroy(void *round) {
    use_briefly(round);
    destructor_runs++;
    pthread_setspecific(key, (char *)round + 1);
}

static void *exit_busily(void *seed) {
    pthread_setspecific(key, "rounds");
    return use_briefly(seed);
}

SCENARIO(destructors_may_allocate) {
    CHECK(pthread_key_create(&key, destroy) == 0);
    run_short_threads(exit_busily, 4);
    size_t live_bytes = cleave_malloc_stats().live_bytes;
    run_short_threads(exit_busily, 400);
    CHECK(destructor_runs == 404 * 4 && cleave_malloc_stats().live_bytes == live_bytes);
}

static sem_t has_left, has_cached, has_looked;
static void *newest_cached;

/* It runs after the library's own destructor, whose key is older. */
static void allocate_after_leaving(void *unused) {
    (void)unused;
    sem_post(&has_left), sem_wait(&has_cached);
    CHECK(malloc(100) != newest_cached);
    sem_post(&has_looked);
}

static void *fill_cache(void *is_heir) {
    for (int i = 0; i < 100; i++)
        free(newest_cached = malloc(100));
    if (is_heir)
        sem_post(&has_cached), sem_wait(&has_looked);
    else
        pthread_setspecific(key, "set");
    return NULL;
}

SCENARIO(an_ending_thread_keeps_out_of_its_heirs_cache) {
    CHECK(pthread_key_create(&key, allocate_after_leaving) == 0);
    pthread_t ending = spawn(fill_cache, 0);
    sem_wait(&has_left);
    join(spawn(fill_cache, 1)), join(ending);
}

/* Fills its cache with blocks of many sizes, and then waits for good. */
static void *work_then_idle(void *done) {
    void *blocks[600];
    for (size_t i = 0; i < COUNT(blocks); i++) {
        size_t least = (size_t)16 << i % 12, size = least + i * 2654435761 % least;
        blocks[i] = memset(malloc(size), 1, size);
    }
    for (size_t i = 0; i < COUNT(blocks); i++)
        free(blocks[i]);
    static sem_t never;
    sem_post(done);
    sem_wait(&never);
    return NULL;
}

void leave_idle_threads(size_t count) {
    static sem_t done;
    for (size_t i = 0; i < count; i++) {
        spawn(work_then_idle, (uintptr_t)&done);
        sem_wait(&done);
    }
}

/* Builds one small structure, frees it, and waits for good. */
static void *build_once_then_idle(void *done) {
    void *blocks[2000];
    uint64_t random = 1;
    for (size_t i = 0; i < COUNT(blocks); i++) {
        size_t size = 1 + random_below(&random, KIB);
        blocks[i] = memset(malloc(size), 1, size);
    }
    for (size_t i = 0; i < COUNT(blocks); i++)
        free(blocks[i]);
    sem_post(done);
    for (;;)
        pause();
    return NULL;
}

SCENARIO(threads_that_worked_once_keep_little_of_it) {
    static sem_t done;
    size_t before = resident_bytes();
    for (int i = 0; i < 200; i++)
        spawn(build_once_then_idle, (uintptr_t)&done), sem_wait(&done);
    CHECK(resident_bytes() < before + 200 * 96 * KIB);
}

SCENARIO(idle_threads_keep_little_of_a_large_heap) {
    for (size_t i = 0; i < 2048; i++)
        CHECK(malloc(MIB) != NULL);
    size_t before = resident_bytes();
    leave_idle_threads(64);
    dprintf(1, "%zu KiB for each thread\n", (resident_bytes() - before) / 64 / KIB);
    CHECK(resident_bytes() < before + 64 * MIB);
}
