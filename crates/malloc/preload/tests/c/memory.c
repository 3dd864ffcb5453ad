/* Memory goes back to the system, and running out of it is harmless. */

#include "scenario.h"

#include <sys/resource.h>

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
    struct rusage before, after;
    for (int round = 0; round < 10; round++) {
        getrusage(RUSAGE_SELF, &before);
        work();
        getrusage(RUSAGE_SELF, &after);
    }
    return after.ru_minflt - before.ru_minflt;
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

SCENARIO(a_mapping_grows_without_being_copied) {
    char *block = malloc(64 * MIB);
    size_t before = resident_bytes();
    block[0] = block[64 * MIB - 1] = 7;
    block = realloc(block, 1024 * MIB);
    CHECK(block[0] == 7 && block[64 * MIB - 1] == 7 && resident_bytes() < before + 8 * MIB);
}

/* Run under `ulimit -v`. Each size must get what the one before it gave back. */
SCENARIO(exhaustion_is_clean) {
    const size_t sizes[] = {48, 3000, 20 * KIB, 100 * KIB, 3 * MIB, 33 * MIB, 48};
    struct rlimit limit;
    CHECK(getrlimit(RLIMIT_AS, &limit) == 0 && limit.rlim_cur < 1024 * MIB);
    size_t room = limit.rlim_cur - address_space_bytes();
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
