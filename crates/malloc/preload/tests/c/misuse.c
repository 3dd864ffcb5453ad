/* Each of these must end in an abort. */

#include "scenario.h"

#include <sys/mman.h>

static char *hidden(void *pointer) {
    void *volatile copy = pointer;
    return copy;
}

SCENARIO(free_of_the_stack) {
    char local[64];
    free(hidden(local));
}

SCENARIO(free_of_another_mapping) {
    free(mmap(NULL, 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
}

SCENARIO(free_of_a_small_number) { free(hidden((void *)16)); }

SCENARIO(free_of_a_block_with_a_high_bit_set) { free(hidden(malloc(64)) + (MIB << 40)); }

SCENARIO(free_of_a_mapping_with_a_high_bit_set) { free(hidden(malloc(64 * MIB)) + (MIB << 40)); }

SCENARIO(free_inside_a_small_block) { free(hidden(malloc(64)) + 16); }

SCENARIO(free_inside_a_large_block) { free(hidden(malloc(MIB)) + 4096); }

SCENARIO(free_inside_a_mapping) { free(hidden(malloc(64 * MIB)) + 4096); }

SCENARIO(realloc_of_a_literal) { CHECK(realloc(hidden("text"), 100) == NULL); }

SCENARIO(usable_size_of_a_literal) { malloc_usable_size(hidden("text")); }

static void free_twice(size_t size) {
    void *block = malloc(size), *same = hidden(block);
    free(block);
    free(same);
}

SCENARIO(second_free_of_a_large_block) { free_twice(MIB); }

SCENARIO(second_free_of_a_mapping) { free_twice(64 * MIB); }

/* This one is found under the heap's locks, when the cache is emptied. */
SCENARIO(second_free_of_a_small_block) {
    for (int warm_up = 0; warm_up < 100; warm_up++)
        CHECK(malloc(64) != NULL);
    free_twice(64);
    cleave_malloc_stats();
}
