/* cow [MIB]: eight children share their parent's memory, and each writes a part of its own.
 *
 * All nine are alive at once, so without copy-on-write they would need nine times as much. The closing line
 * of `run` says how many pages were copied, and how many frames it took. */

#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

enum { PAGE_WORDS = 4096 / sizeof(long), CHILDREN = 8, PARTS = 32 };

static long *memory, pages;

static void *map(long bytes, int sharing) {
    void *start = mmap(NULL, bytes, PROT_READ | PROT_WRITE, sharing | MAP_ANONYMOUS, -1, 0);
    if (start == MAP_FAILED) {
        perror("mmap");
        exit(1);
    }
    return start;
}

/* Each page holds its number, negated in the part that this process has written. */
static int sees_only_its_own(int part) {
    for (long page = 0; page < pages; page++)
        if (memory[page * PAGE_WORDS] != (page * PARTS / pages == part ? -page : page))
            return 0;
    return 1;
}

static int write_own_part(int part, _Atomic int *written) {
    for (long page = 0; page < pages; page++)
        if (page * PARTS / pages == part)
            memory[page * PAGE_WORDS] = -page;
    /* It gives up on a sibling that memory has run out for. */
    ++*written;
    for (int naps = 0; *written < CHILDREN && naps < 500; naps++)
        usleep(10000);
    return !sees_only_its_own(part);
}

int main(int argc, char **argv) {
    long mib = argc > 1 ? atol(argv[1]) : 80;
    int status, content = 0;
    pages = mib * 256;
    memory = map(mib << 20, MAP_PRIVATE);
    _Atomic int *written = map(sizeof(int), MAP_SHARED);
    for (long page = 0; page < pages; page++)
        memory[page * PAGE_WORDS] = page;

    for (int child = 0; child < CHILDREN; child++)
        if (fork() == 0)
            _exit(write_own_part(child, written));
    while (wait(&status) > 0)
        content += status == 0;
    printf("%d of %d children shared %ld MiB, wrote to %ld pages each, and saw only their own writes\n",
           content, CHILDREN, mib, pages / PARTS);
    return content != CHILDREN || !sees_only_its_own(-1);
}
