/* What C17, POSIX and glibc's manual say about unusual arguments. */

#include "scenario.h"

#define FAILS_WITH(code, call) CHECK((errno = 0, (call) == NULL && errno == (code)))

/* From an exact class, a rounded one, an arena and a direct mapping. */
static const size_t SIZES[] = {1, 24, 1000, 4 * KIB, 40 * KIB, 70 * KIB, MIB, 3 * MIB, 40 * MIB};
static const size_t TOO_LARGE[] = {SIZE_MAX,    SIZE_MAX - 15,      SIZE_MAX - 4095,
                                   PTRDIFF_MAX, PTRDIFF_MAX - 4096, (size_t)PTRDIFF_MAX + 1,
                                   MIB << 40,   PTRDIFF_MAX - 15};

SCENARIO(size_zero_gives_a_block_of_its_own) {
    void *blocks[] = {malloc(0),  malloc(0),  calloc(0, 8),     calloc(SIZE_MAX, 0),  valloc(0),
                      pvalloc(0), NULL,       realloc(NULL, 0), aligned_alloc(64, 0), memalign(8, 0)};
    CHECK(posix_memalign(&blocks[6], 32, 0) == 0);
    CHECK(malloc_usable_size(blocks[0]) == 16);
    for (size_t i = 0; i < COUNT(blocks); i++) {
        CHECK(blocks[i] != NULL);
        for (size_t j = 0; j < i; j++)
            CHECK(blocks[i] != blocks[j]);
    }
    for (size_t i = 0; i < COUNT(blocks); i++)
        free(blocks[i]);
}

SCENARIO(null_is_no_block) {
    free(NULL);
    CHECK(malloc_usable_size(NULL) == 0);
    CHECK(malloc_usable_size(realloc(NULL, 100)) == 112);
    CHECK(malloc_usable_size(reallocarray(NULL, 10, 10)) == 112);
}

SCENARIO(realloc_to_zero_frees) {
    size_t before = cleave_malloc_stats().live_bytes;
    for (size_t i = 0; i < COUNT(SIZES); i++) {
        FAILS_WITH(0, realloc(malloc(SIZES[i]), 0));
        FAILS_WITH(0, reallocarray(malloc(SIZES[i]), 0, 8));
    }
    CHECK(cleave_malloc_stats().live_bytes == before);
}

SCENARIO(sizes_that_overflow_fail) {
    for (size_t i = 0; i < COUNT(TOO_LARGE); i++) {
        size_t size = TOO_LARGE[i];
        void *untouched = &size;
        FAILS_WITH(ENOMEM, malloc(size));
        FAILS_WITH(ENOMEM, calloc(1, size));
        FAILS_WITH(ENOMEM, calloc(size, 16));
        FAILS_WITH(ENOMEM, reallocarray(NULL, size, size));
        FAILS_WITH(ENOMEM, aligned_alloc(MIB, size));
        FAILS_WITH(ENOMEM, memalign(64, size));
        FAILS_WITH(ENOMEM, valloc(size));
        FAILS_WITH(ENOMEM, pvalloc(size));
        errno = 0;
        CHECK(posix_memalign(&untouched, 4096, size) == ENOMEM);
        CHECK(untouched == &size && errno == 0);
    }
    for (int shift = 48; shift < 64; shift++)
        FAILS_WITH(ENOMEM, aligned_alloc((size_t)1 << shift, 1));
}

SCENARIO(a_failed_realloc_leaves_the_block) {
    for (size_t i = 0; i < COUNT(SIZES); i++) {
        void *block = memset(malloc(SIZES[i]), 0x5a, SIZES[i]);
        size_t live_bytes = cleave_malloc_stats().live_bytes;
        for (size_t j = 0; j < COUNT(TOO_LARGE); j++) {
            FAILS_WITH(ENOMEM, realloc(block, TOO_LARGE[j]));
            FAILS_WITH(ENOMEM, reallocarray(block, TOO_LARGE[j], 16));
        }
        CHECK(is_filled(block, 0x5a, SIZES[i]) && cleave_malloc_stats().live_bytes == live_bytes);
        free(block);
    }
}

SCENARIO(realloc_keeps_contents_between_all_kinds_of_block) {
    for (size_t i = 0; i < COUNT(SIZES); i++)
        for (size_t j = 0; j < COUNT(SIZES); j++) {
            size_t kept = SIZES[i] < SIZES[j] ? SIZES[i] : SIZES[j];
            void *block = realloc(memset(malloc(SIZES[i]), (int)(i + j + 1), kept), SIZES[j]);
            CHECK(malloc_usable_size(block) >= SIZES[j] && is_filled(block, i + j + 1, kept));
            free(block);
        }
}

SCENARIO(bad_alignments_are_refused) {
    const size_t bad[] = {0, 3, 24, 4097, SIZE_MAX};
    void *block = NULL;
    for (size_t i = 0; i < COUNT(bad); i++) {
        FAILS_WITH(EINVAL, aligned_alloc(bad[i], 64));
        errno = 0;
        CHECK(posix_memalign(&block, bad[i], 64) == EINVAL && block == NULL && errno == 0);
    }
    CHECK(posix_memalign(&block, 4, 64) == EINVAL && posix_memalign(&block, 8, 64) == 0);
}

SCENARIO(memalign_rounds_the_alignment_up) {
    const size_t asked[] = {0, 3, 24, 4097, 3 * MIB}, given[] = {16, 16, 32, 8192, 4 * MIB};
    for (size_t i = 0; i < 20 * COUNT(asked); i++) {
        void *block = memalign(asked[i % COUNT(asked)], 40);
        CHECK(block != NULL && (uintptr_t)block % given[i % COUNT(asked)] == 0);
    }
    FAILS_WITH(ENOMEM, memalign(PTRDIFF_MAX, 64));
    FAILS_WITH(EINVAL, memalign((size_t)PTRDIFF_MAX + 2, 64));
    FAILS_WITH(EINVAL, memalign(SIZE_MAX, 64));
}

SCENARIO(sized_frees_take_every_kind_of_block) {
    size_t before = cleave_malloc_stats().live_bytes;
    free_sized(NULL, 8), free_aligned_sized(NULL, 64, 64), free_sized(malloc(0), 0);
    for (size_t i = 0; i < COUNT(SIZES); i++) {
        for (size_t j = 0; j < COUNT(SIZES); j++)
            free_sized(realloc(calloc(1, SIZES[j]), SIZES[i]), SIZES[i]);
        for (size_t align = 1; align <= 8 * MIB; align *= 2)
            free_aligned_sized(aligned_alloc(align, SIZES[i]), align, SIZES[i]);
    }
    for (size_t size = 1; size < 70 * KIB; size += 7) {
        free_sized(malloc(size), size);
        void *next = malloc(size + 1);
        CHECK(malloc_usable_size(next) > size);
        free_sized(next, size + 1);
    }
    CHECK(cleave_malloc_stats().live_bytes == before);
}

SCENARIO(every_alignment_is_kept) {
    for (size_t size = 0; size < 5000; size++)
        CHECK((uintptr_t)malloc(size) % 16 == 0);
    for (size_t align = 1; align <= 2048 * MIB; align *= 2)
        for (size_t i = 0; i < COUNT(SIZES); i++) {
            char *block = aligned_alloc(align, SIZES[i]);
            CHECK(block != NULL && (uintptr_t)block % align == 0 && (uintptr_t)block % 16 == 0);
            block[0] = block[SIZES[i] - 1] = 1;
            free(block);
        }
    CHECK(malloc_usable_size(pvalloc(4097)) == 8192 && (uintptr_t)valloc(1) % 4096 == 0);
}

SCENARIO(success_leaves_errno_alone) {
    errno = EDOM;
    stress(NULL);
    free(realloc(calloc(1, 100 * MIB), 200 * MIB));
    CHECK(errno == EDOM);
}

SCENARIO(stats_count_blocks_and_mappings) {
    struct cleave_heap_stats before = cleave_malloc_stats();
    void *small = malloc(100), *largest_in_arena = malloc(128 * KIB), *mapped = malloc(128 * KIB + 1);
    struct cleave_heap_stats during = cleave_malloc_stats();
    CHECK(during.mappings == 1 && during.mapped_bytes == 128 * KIB + 4096);
    CHECK(during.live_bytes == before.live_bytes + 112 + 128 * KIB + during.mapped_bytes);
    CHECK(during.arenas == 1 && during.arena_bytes <= 4 * MIB && during.free_bytes > 0);
    free(small), free(largest_in_arena), free(mapped);
    struct cleave_heap_stats after = cleave_malloc_stats();
    CHECK(after.live_bytes == before.live_bytes && after.mappings == 0);
}

SCENARIO(malloc_and_free_start_cache_lines) {
    void *volatile functions[] = {malloc, free};
    CHECK((uintptr_t)functions[0] % 64 == 0 && (uintptr_t)functions[1] % 64 == 0);
}
