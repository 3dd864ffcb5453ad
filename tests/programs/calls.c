/* calls SEED STEPS FILE: random memory calls, many of them wrong, on a stretch of addresses. It prints each result, and
 * a sum of what each page then is, so that two kernels can be compared. */

#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

enum { PAGE = 4096, PAGES = 64 };

static char *const BASE = (char *)(1L << 39) - PAGES / 2 * PAGE;
static int file;
/* Linux may keep apart neighbours that Cleave joins, and only `mremap` can tell. So that stays within pages of one number,
 * which are surely one mapping. */
static unsigned piece[PAGES], steps_taken;

static char *at(long page) { return BASE + page * PAGE; }
static int chance(int in) { return random() % in == 0; }
static long one_of(int count, const long *values) { return values[random() % count]; }
#define ONE_OF(...) one_of(sizeof((long[]){__VA_ARGS__}) / sizeof(long), (long[]){__VA_ARGS__})

static long show(const char *name, long result) {
    printf("%s %ld", name, result == -1 ? -errno : result > PAGES ? (result - (long)BASE) / PAGE : result);
    return result;
}

static void renumber(int first, int count, int is_one_piece) {
    for (int page = first; page < first + count && page < PAGES; page++)
        piece[page] = (is_one_piece ? 0 : piece[page] * 1000003) + steps_taken;
}

/* The kernel's answer to a pointer shows whether a page can be read, without a fault. */
static int is_readable(int page) { return syscall(SYS_rt_sigprocmask, -1, at(page), NULL, 8) == -1 && errno == EINVAL; }

static void survey(void) {
    unsigned sum = 0;
    for (int page = 0; page < PAGES; page++) {
        sum = sum * 31 + (madvise(at(page), PAGE, MADV_NORMAL) == 0);
        if (is_readable(page))
            for (int byte = 0; byte < PAGE; byte += 1365)
                sum = sum * 31 + 2 + (unsigned char)at(page)[byte];
    }
    printf(" %x\n", sum);
}

static void map(int first, int count, char *start, long bytes, long protection) {
    long flags = chance(20) ? ONE_OF(0, 15) : ONE_OF(MAP_PRIVATE, MAP_PRIVATE, MAP_SHARED);
    flags |= ONE_OF(MAP_FIXED, MAP_FIXED, MAP_FIXED_NOREPLACE);
    flags |= ONE_OF(0, MAP_ANONYMOUS);
    flags |= chance(8) ? MAP_POPULATE : 0;
    long descriptor = chance(20) ? 99 : file, offset = chance(20) ? 100 : random() % 6 * PAGE;
    if (show("mmap", syscall(SYS_mmap, start, bytes, protection, flags, descriptor, offset)) != -1)
        renumber(first, count, 1);
}

static void remap(int first, int count, char *start) {
    int length = chance(20) ? 0 : 1 + random() % 8, target = random() % (PAGES - 8), whole = 1;
    long flags = chance(20) ? ONE_OF(MREMAP_FIXED, 64) : ONE_OF(0, MREMAP_MAYMOVE | MREMAP_FIXED);
    while (whole < count && piece[first + whole] == piece[first])
        whole++;
    count = flags == 0 && length < count ? count : whole;
    /* Older versions of Linux unmap the target, or do not look at it, before they refuse these. */
    if (madvise(at(first), count * PAGE, MADV_NORMAL) != 0 && (flags != 0 || length >= count))
        return;
    if (show("mremap", syscall(SYS_mremap, start, count * PAGE, length * PAGE, flags, at(target))) != -1)
        renumber(flags ? target : first, length, flags || length > count);
}

static void take_steps(long steps, int may_fork) {
    while (steps--) {
        int count = 1 + random() % 8, first = random() % (PAGES - 8), status;
        long protection = ONE_OF(PROT_NONE, PROT_READ, PROT_READ | PROT_WRITE, PROT_READ | PROT_WRITE);
        long bytes = chance(30) ? ONE_OF(0, -1, -2 * PAGE) : count * PAGE - random() % PAGE;
        char *start = at(first) + chance(30);
        steps_taken++;
        switch (random() % 10) {
        case 0:
        case 1:
            map(first, count, start, bytes, protection);
            break;
        case 2:
            show("munmap", syscall(SYS_munmap, start, bytes));
            break;
        case 3:
            show("mprotect", syscall(SYS_mprotect, start, bytes, chance(20) ? 64 : protection));
            renumber(first, count, 0);
            break;
        case 4:
            show("madvise", syscall(SYS_madvise, start, bytes, chance(10) ? 999 : MADV_DONTNEED));
            break;
        case 5:
            remap(first, count, start);
            break;
        case 6:
            /* The parent then sees what the child wrote to shared pages, and nothing else of it. */
            if (!may_fork || !chance(4))
                break;
            fflush(stdout);
            if (fork() == 0)
                srandom(steps_taken), take_steps(15, 0), exit(0);
            wait(&status);
            show("child", status);
            break;
        default:
            for (int page = first; page < first + count; page++)
                show(page == first ? "write" : "", pread(file, at(page) + 1365, 1, random() % 5000));
        }
        /* It touches every page, and some must meet the next calls untouched. */
        chance(3) ? survey() : (void)puts(" -");
    }
}

int main(int argc, char **argv) {
    if (argc != 4 || (file = open(argv[3], O_RDONLY)) < 0)
        return 2;
    srandom(atoi(argv[1]));
    take_steps(atol(argv[2]), 1);
    return 0;
}
