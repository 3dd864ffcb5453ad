/* Random calls of the whole family, with every block's contents verified. It needs no C library,
 * 4 KiB of stack and 4 MiB of heap, and any number of threads or CPUs may run it at once. */

#include <cleave_malloc.h>
#include <stdint.h>

enum { SLOTS = 128, PAGE = 4096 };

#define REQUIRE(condition)                                                                         \
    do {                                                                                           \
        if (!(condition))                                                                          \
            return __LINE__;                                                                       \
    } while (0)

struct slot {
    unsigned char *block;
    uint32_t size;
    unsigned char stamp;
};

static uint32_t next(uint64_t *state) {
    *state = *state * 6364136223846793005u + 1442695040888963407u;
    return (uint32_t)(*state >> 33);
}

/* Mostly small, and now and then beyond the largest size class. */
static uint32_t random_size(uint64_t *state) {
    uint32_t bits = next(state) % 16 == 0 ? 12 + next(state) % 6 : 3 + next(state) % 9;
    return 1 + next(state) % (1u << bits);
}

static int is_stamped(const struct slot *slot, size_t size) {
    for (size_t i = 0; i < size; i++)
        if (slot->block[i] != (unsigned char)(slot->stamp + i))
            return 0;
    return 1;
}

/* Stamps all that the block claims to hold, so that a claim too large damages a neighbour. */
static int adopt(struct slot *slot, void *block, size_t size, size_t align, uint64_t *state) {
    REQUIRE(block != NULL);
    REQUIRE((uintptr_t)block % align == 0 && (uintptr_t)block % 16 == 0);
    REQUIRE(malloc_usable_size(block) >= size);
    slot->block = block;
    slot->size = (uint32_t)malloc_usable_size(block);
    slot->stamp = (unsigned char)next(state);
    for (size_t i = 0; i < slot->size; i++)
        slot->block[i] = (unsigned char)(slot->stamp + i);
    return 0;
}

static int allocate(struct slot *slot, uint64_t *state) {
    size_t size = random_size(state), align = (size_t)8 << next(state) % 12;
    void *block = NULL;
    switch (next(state) % 12) {
    case 0:
        REQUIRE(posix_memalign(&block, align, size) == 0);
        return adopt(slot, block, size, align, state);
    case 1:
        return adopt(slot, aligned_alloc(align, size), size, align, state);
    case 2:
        return adopt(slot, memalign(align, size), size, align, state);
    case 3:
        return adopt(slot, valloc(size), size, PAGE, state);
    case 4:
        return adopt(slot, pvalloc(size), (size + PAGE - 1) / PAGE * PAGE, PAGE, state);
    case 5:
    case 6:
        block = calloc(size, 1);
        for (size_t i = 0; block != NULL && i < size; i++)
            REQUIRE(((unsigned char *)block)[i] == 0);
        return adopt(slot, block, size, 1, state);
    default:
        return adopt(slot, malloc(size), size, 1, state);
    }
}

static int resize(struct slot *slot, uint64_t *state) {
    size_t size = random_size(state);
    slot->block = size % 2 ? realloc(slot->block, size) : reallocarray(slot->block, size / 2, 2);
    REQUIRE(slot->block != NULL);
    REQUIRE(is_stamped(slot, size < slot->size ? size : slot->size));
    return adopt(slot, slot->block, size, 1, state);
}

static int release(struct slot *slot) {
    REQUIRE(slot->block == NULL || is_stamped(slot, slot->size));
    free(slot->block);
    slot->block = NULL;
    return 0;
}

/* Gives 0, with everything freed, or the line of the first requirement that failed. */
int cleave_malloc_stress(uint64_t seed, uint32_t operations) {
    struct slot slots[SLOTS];
    int line = 0;
    for (int i = 0; i < SLOTS; i++)
        slots[i].block = NULL;
    while (line == 0 && operations-- != 0) {
        struct slot *slot = &slots[next(&seed) % SLOTS];
        if (slot->block == NULL)
            line = allocate(slot, &seed);
        else
            line = next(&seed) % 3 == 0 ? resize(slot, &seed) : release(slot);
    }
    for (int i = 0; line == 0 && i < SLOTS; i++)
        line = release(&slots[i]);
    return line;
}
