/* grow [PROCESSES [ROUNDS]]: processes that each grow to 4 MiB and shrink again, all at once.
 *
 * Every page is a frame taken and a frame freed. Type `locks` before and after: the shared locks named
 * "page pool" are taken once for a batch of frames, because each CPU has a list of its own. */

#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

enum { PAGE = 4096, PAGES = 1024 };

static int grow_and_shrink(int rounds) {
    for (int round = 0; round < rounds; round++) {
        char *memory = mmap(NULL, PAGES * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        if (memory == MAP_FAILED)
            return 1;
        for (int page = 0; page < PAGES; page++)
            if (memory[page * PAGE]++ != 0)
                return 2;
        munmap(memory, PAGES * PAGE);
    }
    return 0;
}

int main(int argc, char **argv) {
    int processes = argc > 1 ? atoi(argv[1]) : 4, rounds = argc > 2 ? atoi(argv[2]) : 20;
    int status, finished = 0;
    for (int child = 0; child < processes; child++)
        if (fork() == 0)
            _exit(grow_and_shrink(rounds));
    while (wait(&status) > 0)
        finished += status == 0;
    printf("%d of %d processes took and freed %d frames each\n", finished, processes, rounds * PAGES);
    return finished != processes;
}
