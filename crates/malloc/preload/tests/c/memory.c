/* Memory goes back to the system, and running out of it is harmless. */

#include "scenario.h"

#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>

struct link {
    struct link *next;
};

/* Allocates up to `limit` bytes, and deals the blocks out among `count` lists. */
static size_t fill(struct link **lists, size_t count, size_t limit, size_t least, size_t spread) {
    size_t total = 0;
    for (uint32_t random = 1; total < limit;) {
        random = random * 1664525 + 1013904223;
        size_t size = least + (random >> 8) % spread;
        struct link *block = malloc(size), **list = &lists[(random >> 20) % count];
        if (block == NULL)
            break;
        block->next = *list;
        *list = block;
        total += size;
    }
    return total;
}

static void empty(struct link **lists, size_t count) {
    for (size_t i = 0; i < count; i++)
        for (struct link *block; (block = lists[i]) != NULL; free(block))
            lists[i] = block->next;
}

static void rise_and_fall(size_t count) {
    struct link *lists[64] = {0};
    CHECK(fill(lists, count, 1024 * MIB, 16, 497) >= 1024 * MIB);
    CHECK(resident_bytes() > 1024 * MIB && resident_bytes() < 1150 * MIB);
    empty(lists, count);
    dprintf(1, "%zu KiB stay resident\n", resident_bytes() / KIB);
    CHECK(resident_bytes() < 64 * MIB);
}

SCENARIO(a_gibibyte_of_small_blocks_goes_back) { rise_and_fall(1); }

SCENARIO(a_gibibyte_freed_out_of_order_goes_back) { rise_and_fall(64); }

SCENARIO(malloc_trim_gives_back_the_rest) {
    struct link *list = NULL;
    size_t before = resident_bytes();
    fill(&list, 1, 3 * MIB, 100, 1);
    free(memset(malloc(20 * MIB), 1, 20 * MIB));
    empty(&list, 1);
    CHECK(resident_bytes() > before + 22 * MIB);
    CHECK(malloc_trim(0) == 1 && resident_bytes() < before + MIB);
}

static void leave_holes(void) {
    struct link *lists[2] = {0};
    fill(lists, 2, 40 * MIB, 12 * KIB, 1);
    empty(lists, 1);
    free(memset(malloc(5 * MIB), 1, 5 * MIB));
}

SCENARIO(a_second_trim_has_nothing_to_do) {
    leave_holes();
    CHECK(malloc_trim(0) == 1);
    kill_on(SYS_madvise), kill_on(SYS_munmap);
    CHECK(malloc_trim(0) == 0);
    /* What a block leaves of a purged run needs no purging. */
    CHECK(malloc(2 * KIB) != NULL && malloc_trim(0) == 0);
}

SCENARIO(a_hopeless_request_gives_nothing_back) {
    const struct rlimit limit = {1024 * MIB, 1024 * MIB};
    leave_holes();
    leave_idle_threads(1);
    void *large = malloc(2 * MIB);
    CHECK(setrlimit(RLIMIT_AS, &limit) == 0);
    size_t before = resident_bytes();
    kill_on(SYS_madvise);
    for (size_t size = 2048 * MIB; size != 0; size *= 2)
        CHECK(malloc(size) == NULL && calloc(1, size) == NULL && realloc(large, size) == NULL);
    CHECK(resident_bytes() >= before);
}

/* The caches might have held what it lacks, so the heap tries everything. */
SCENARIO(a_request_that_fails_narrowly_keeps_nothing) {
    for (int i = 0; i < 100; i++)
        free(malloc(100));
    const struct rlimit limit = {writable_bytes() + 300 * MIB, RLIM_INFINITY};
    CHECK(setrlimit(RLIMIT_DATA, &limit) == 0);
    CHECK(malloc(301 * MIB) == NULL);
    CHECK(mmap(NULL, 290 * MIB, PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) != MAP_FAILED);
}

/* Only writable pages can be made resident, by `mlockall` or as part of a huge page. */
SCENARIO(reserved_addresses_cannot_become_resident) {
    size_t writable = writable_bytes(), resident = resident_bytes(), total = 0;
    struct rlimit limit;
    CHECK(getrlimit(RLIMIT_MEMLOCK, &limit) == 0);
    if (limit.rlim_cur >= 256 * MIB || geteuid() == 0)
        mlockall(MCL_FUTURE);
    for (struct link *list = NULL; total < 100 * MIB;) {
        total += fill(&list, 1, MIB, 1000, 1);
        if (total % 7 == 0)
            total += fill(&list, 1, 1, 2 * MIB, 1);
        size_t most = total + total / 10 + MIB;
        CHECK(writable_bytes() < writable + most && resident_bytes() < resident + most);
    }
}

/* Programs make guard pages and code in blocks. A system call tells whether a page can be read. */
SCENARIO(blocks_keep_their_protection_while_the_heap_grows) {
    char *guards[100];
    int ends[2];
    struct link *list = NULL;
    CHECK(pipe(ends) == 0);
    for (size_t i = 0; i < COUNT(guards); i++) {
        CHECK(mprotect(guards[i] = valloc(4096), 4096, PROT_NONE) == 0);
        fill(&list, 1, MIB, 20 * KIB, 1);
    }
    for (size_t i = 0; i < COUNT(guards); i++)
        CHECK(write(ends[1], guards[i], 1) == -1 && errno == EFAULT);
}

static char *grow_to(size_t limit) {
    char *block = NULL;
    for (size_t size = 64; size <= limit; size *= 2)
        block = memset(realloc(block, size), 1, size);
    return block;
}

SCENARIO(a_growing_buffer_leaves_little_behind) {
    size_t before = resident_bytes();
    CHECK(grow_to(16 * MIB) != NULL && resident_bytes() < before + 19 * MIB);
}

static long faults_once_warm(void (*work)(void)) {
    long before = 0;
    for (int round = 0; round < 10; round++) {
        before = page_faults();
        work();
    }
    return page_faults() - before;
}

static void use_a_buffer(void) { free(memset(malloc(32 * MIB), 1, 32 * MIB)); }

static void grow_a_buffer(void) { free(grow_to(16 * MIB)); }

static void use_small_blocks(void) {
    struct link *list = NULL;
    fill(&list, 1, 20 * MIB, 100, 100);
    empty(&list, 1);
}

SCENARIO(repeated_work_stops_faulting) {
    CHECK(faults_once_warm(use_a_buffer) < 100);
    CHECK(faults_once_warm(grow_a_buffer) < 100);
    CHECK(faults_once_warm(use_small_blocks) < 100);
}

SCENARIO(calloc_leaves_fresh_pages_untouched) {
    size_t before = resident_bytes();
    for (size_t size = MIB; size <= 512 * MIB; size *= 2)
        CHECK(calloc(size, 1) != NULL);
    CHECK(resident_bytes() < before + 4 * MIB);
}

SCENARIO(calloc_does_not_read_fresh_pages) {
    long before = page_faults();
    kill_on(SYS_mincore);
    for (int i = 0; i < 20; i++)
        free(calloc(1, 1024 * MIB));
    CHECK(page_faults() < before + 20);
    for (int i = 0; i < 100; i++)
        CHECK(calloc(1, 512 * KIB) != NULL);
    CHECK(page_faults() < before + 100 * 16);
}

SCENARIO(calloc_clears_pages_that_were_used) {
    for (size_t size = 100 * KIB + 1; size < 30 * MIB; size = size * 2 + 7) {
        char *used = malloc(size);
        for (size_t i = 0; i < size; i += 3 * 4096 + 1)
            used[i] = 1;
        used[size - 1] = 1;
        uintptr_t place = (uintptr_t)used;
        free(used);
        char *cleared = calloc(size, 1);
        CHECK((uintptr_t)cleared == place && is_filled(cleared, 0, size));
        free(cleared);
    }
}

/* A locked page cannot be discarded. One is as much as any user may lock. */
SCENARIO(calloc_clears_locked_pages) {
    for (size_t size = 256 * KIB; size <= 64 * MIB; size *= 4) {
        char *used = malloc(size), *page = used + size / 2;
        CHECK(mlock(page, 1) == 0);
        *page = 1;
        free(used);
        malloc_trim(0);
        CHECK(is_filled(calloc(size, 1), 0, size));
    }
}

SCENARIO(a_mapping_grows_without_being_copied) {
    char *block = malloc(64 * MIB);
    size_t before = resident_bytes();
    block[0] = block[64 * MIB - 1] = 7;
    block = realloc(block, 1024 * MIB);
    CHECK(block[0] == 7 && block[64 * MIB - 1] == 7 && resident_bytes() < before + 8 * MIB);
}

/* Each size must get what the one before it gave back. */
static void exhaust(int resource, size_t used_bytes) {
    const size_t sizes[] = {48, 3000, 20 * KIB, 100 * KIB, 3 * MIB, 33 * MIB, 48};
    struct rlimit limit;
    CHECK(getrlimit(resource, &limit) == 0 && limit.rlim_cur < 1024 * MIB);
    size_t room = limit.rlim_cur - used_bytes;
    size_t live_bytes = cleave_malloc_stats().live_bytes;
    for (size_t i = 0; i < COUNT(sizes); i++) {
        struct link *list = NULL;
        errno = 0;
        size_t total = fill(&list, 1, SIZE_MAX, sizes[i], 1);
        CHECK(errno == ENOMEM);
        dprintf(1, "blocks of %zu bytes filled %zu of %zu\n", sizes[i], total, room);
        CHECK(total + sizes[i] > room / 100 * 85);
        struct link *second = list->next;
        CHECK(realloc(list, room) == NULL && list->next == second);
        empty(&list, 1);
        CHECK(cleave_malloc_stats().live_bytes == live_bytes);
    }
    stress(NULL);
}

/* Run under `ulimit -v`. */
SCENARIO(exhaustion_is_clean) { exhaust(RLIMIT_AS, address_space_bytes()); }

SCENARIO(arenas_leave_most_of_a_limit_to_a_large_block) {
    const struct rlimit limit = {address_space_bytes() + 1000 * MIB, RLIM_INFINITY};
    CHECK(setrlimit(RLIMIT_AS, &limit) == 0);
    struct link *list = NULL;
    for (size_t left = 1000 * MIB; left > 200 * MIB;) {
        left -= fill(&list, 1, 20 * MIB, 64 * KIB, 1);
        void *large = malloc(left / 4 * 3);
        CHECK(large != NULL);
        free(large);
    }
}

static pthread_barrier_t turn;

/* Leaves holes once the others have all their blocks, and then waits for good. */
static void *leave_room(void *unused) {
    struct link *lists[2] = {0};
    fill(lists, 2, 3 * MIB / 2, 1000, 1);
    pthread_barrier_wait(&turn);
    empty(lists, 1);
    pthread_barrier_wait(&turn), pthread_barrier_wait(&turn);
    return unused;
}

static void exhaust_among_threads(int resource, size_t (*used_bytes)(void)) {
    CHECK(pthread_barrier_init(&turn, NULL, 8) == 0);
    for (int i = 0; i < 7; i++)
        spawn(leave_room, 0);
    pthread_barrier_wait(&turn), pthread_barrier_wait(&turn);
    const struct rlimit limit = {used_bytes(), RLIM_INFINITY};
    CHECK(setrlimit(resource, &limit) == 0);
    struct link *list = NULL;
    CHECK(fill(&list, 1, SIZE_MAX, 16, 1) > 4 * MIB);
    /* Under a limit on data, an arena's unused end counts as free but cannot be opened. */
    CHECK(resource == RLIMIT_DATA || cleave_malloc_stats().free_bytes == 0);
}

static void *fill_own_share(void *unused) {
    struct link *list = NULL;
    pthread_barrier_wait(&turn);
    fill(&list, 1, 66 * MIB, 16 * KIB, 1);
    pthread_barrier_wait(&turn), pthread_barrier_wait(&turn);
    return unused;
}

SCENARIO(threads_leave_most_of_a_limit_to_a_large_block) {
    CHECK(pthread_barrier_init(&turn, NULL, 8) == 0);
    for (int i = 0; i < 7; i++)
        spawn(fill_own_share, 0);
    const struct rlimit limit = {address_space_bytes() + 900 * MIB, RLIM_INFINITY};
    CHECK(setrlimit(RLIMIT_AS, &limit) == 0);
    pthread_barrier_wait(&turn), pthread_barrier_wait(&turn);
    CHECK(malloc((900 * MIB - cleave_malloc_stats().live_bytes) / 4 * 3) != NULL);
}

SCENARIO(a_thread_gets_the_others_room_when_addresses_run_out) {
    exhaust_among_threads(RLIMIT_AS, address_space_bytes);
}

SCENARIO(a_thread_gets_the_others_room_when_data_runs_out) {
    exhaust_among_threads(RLIMIT_DATA, writable_bytes);
}

/* Run under `ulimit -d`. */
SCENARIO(exhaustion_of_data_is_clean) { exhaust(RLIMIT_DATA, writable_bytes()); }

/* What magazines and depot have earned must not keep pages when everything is freed in random order. */
SCENARIO(blocks_that_were_kept_for_speed_keep_few_pages) {
    const size_t count = 2 << 20, table_bytes = count * sizeof(void *);
    void **blocks = malloc(table_bytes);
    for (size_t wave = 0; wave < 400; wave++) {
        for (size_t i = 0; i < 20000; i++)
            blocks[i] = malloc(16 + wave % 8 * 16);
        for (size_t i = 0; i < 20000; i++)
            free(blocks[i]);
    }
    for (size_t i = 0; i < count; i++)
        blocks[i] = memset(malloc(16 + i % 29 * 16), 1, 16);
    CHECK(resident_bytes() > 450 * MIB);
    for (size_t i = 0; i < count; i++) {
        free(blocks[i * 2654435761 % count]);
        if (i % 1000 == 0)
            free(malloc(600 + i % 3001));
    }
    dprintf(1, "%zu KiB stay resident\n", (resident_bytes() - table_bytes) / KIB);
    CHECK(resident_bytes() < table_bytes + 100 * MIB);
}
