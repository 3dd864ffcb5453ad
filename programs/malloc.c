/* malloc [OPERATIONS [SEED]]: random calls on Cleave's heap, which here gets its memory from `mmap`. */

#include <cleave_malloc.h>
#include <stdio.h>
#include <string.h>

enum { SLOTS = 2000 };

/* Each block is filled with the low byte of its slot's number. */
static struct {
    unsigned char *block;
    size_t size;
} slots[SLOTS];

/* Mostly small, and now and then up to 2 MiB, which gets a mapping of its own. */
static size_t random_size(void) {
    return 1 + random() % (random() % 500 ? 16L << random() % 9 : 2L << 20);
}

static void show(const char *when) {
    struct cleave_heap_stats heap = cleave_malloc_stats();
    printf("%s: %zu B live, %zu B free; %zu KiB in %zu arenas, %zu KiB in %zu mappings\n", when,
           heap.live_bytes, heap.free_bytes, heap.arena_bytes >> 10, heap.arenas, heap.mapped_bytes >> 10,
           heap.mappings);
}

static int replace(int slot) {
    unsigned char *old = slots[slot].block, mark = slot;
    size_t size = random_size(), kept = size < slots[slot].size ? size : slots[slot].size;
    if (random() % 2) {
        free(old);
        old = NULL;
        kept = 0;
    }
    unsigned char *block = realloc(old, size);
    if (!block || (kept && (block[0] != mark || block[kept - 1] != mark)))
        return 0;
    slots[slot].block = memset(block, mark, size);
    slots[slot].size = size;
    return 1;
}

int main(int argc, char **argv) {
    long operations = argc > 1 ? atol(argv[1]) : 200000;
    srandom(argc > 2 ? atoi(argv[2]) : 1);
    for (long done = 0; done < operations; done++)
        if (!replace(random() % SLOTS)) {
            printf("operation %ld failed, or found its block changed\n", done);
            return 1;
        }
    show("at work");
    for (int slot = 0; slot < SLOTS; slot++)
        free(slots[slot].block);
    show("all freed");
    return cleave_malloc_stats().live_bytes != 0;
}
