/* posix FILE: files, signals and limits. It prints each result, so that two kernels and two C libraries can be compared. */

#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

#define SHOW(call) (errno = 0, show(#call, (long)(call)))
/* Runs the statements in a child, and shows how that ends. */
#define CHILD(...) (fork() ? show_end(#__VA_ARGS__) : (({ __VA_ARGS__; }), exit(0)))

enum { PAGE = 4096, MIB = 1 << 20, READ_WRITE = PROT_READ | PROT_WRITE };

static void show(const char *call, long result) { printf("%s: %ld, errno %d\n", call, result, result == -1 ? errno : 0); }

static void show_end(const char *statements) {
    int status;
    wait(&status);
    printf("%s: ends with %d\n", statements, status & ~0x80);
}

static char *map(size_t bytes, int flags) { return mmap(NULL, bytes, READ_WRITE, flags | MAP_ANONYMOUS, -1, 0); }

static void files(const char *name) {
    char text[16] = "", path[300];
    struct stat facts;
    int file = open(name, O_RDONLY);
    SHOW(fstat(file, &facts) || !S_ISREG(facts.st_mode));
    SHOW(stat(name, &facts) ?: facts.st_size);
    SHOW(read(file, text, 5));
    SHOW(pread(file, text + 5, 3, 100));
    SHOW(readv(file, (struct iovec[]){{text + 8, 2}, {text + 10, 3}}, 2));
    puts(text);
    CHILD(SHOW(read(file, text, 7)));
    SHOW(lseek(file, 0, SEEK_CUR));
    SHOW(lseek(file, -3, SEEK_END));
    SHOW(read(file, text, 16));
    SHOW(read(file, text, 16));
    SHOW(lseek(file, -1, SEEK_SET));
    SHOW(lseek(file, 0, 77));
    SHOW(pread(file, text, 1, -1));
    SHOW(pread(file, text, 1, 1L << 40));
    SHOW(pread(file, (void *)8, 1, 0));
    SHOW(write(file, "x", 1));
    SHOW(isatty(file) ?: errno);
    struct pollfd asked[] = {{file, POLLIN, 0}, {-1, POLLIN, 0}, {900, 0, 0}};
    SHOW(poll(asked, 3, -1) * 10000 + asked[0].revents * 100 + asked[2].revents);
    struct flock lock = {.l_type = F_RDLCK};
    SHOW(fcntl(file, F_GETFL) & O_ACCMODE);
    SHOW(fcntl(file, F_SETLK, &lock) ?: fcntl(file, F_GETLK, &lock) ?: lock.l_type);
    SHOW(fcntl(file, F_SETLK, 8));
    SHOW(access(name, R_OK) ?: access("none", F_OK));
    SHOW(readlink(name, text, 8));

    char *private = mmap(NULL, facts.st_size + PAGE, READ_WRITE, MAP_PRIVATE, file, 0);
    char *shared = mmap(NULL, facts.st_size, PROT_READ, MAP_SHARED, file, 0);
    SHOW(close(file));
    SHOW(close(file));
    SHOW(open(name, O_RDONLY) - file);
    SHOW((private[50] = 1, private[50] + 1000 * shared[50]));
    SHOW(madvise(private, PAGE, MADV_DONTNEED) ?: private[50]);
    SHOW(memchr(private + facts.st_size, 0, 1) && !memcmp(private + facts.st_size, private + facts.st_size + 1, 100));
    SHOW(mprotect(shared, PAGE, READ_WRITE));
    CHILD(private[facts.st_size + PAGE - 1] = 1);
    for (const char **form = (const char *[]){"./%s", "%s/", "%s/x", "no-%s", "no/%s", "%.0s", "%299s", NULL}; *form; form++)
        sprintf(path, *form, name), printf("%s ", *form), SHOW(open(path, O_RDONLY) > 0 ? 0 : errno);
    SHOW(open(name, O_RDONLY | O_DIRECTORY));
    SHOW(open(name, O_RDONLY | O_CREAT | O_EXCL, 0));
}

static void signals(void) {
    sigset_t set;
    /* On Linux it inherits these: a shell's background job ignores SIGQUIT. */
    sigemptyset(&set);
    sigprocmask(SIG_SETMASK, &set, NULL);
    for (int number = 1; number < 32; number++)
        signal(number, SIG_DFL);
    sigfillset(&set);
    CHILD(raise(SIGTERM));
    CHILD(raise(SIGCHLD), raise(SIGWINCH), raise(SIGCONT));
    CHILD(signal(SIGTERM, SIG_IGN), raise(SIGTERM), SHOW(signal(SIGTERM, SIG_DFL)), CHILD(raise(SIGTERM)));
    CHILD(sigprocmask(SIG_BLOCK, &set, NULL), raise(SIGUSR1), SHOW(1), sigprocmask(SIG_UNBLOCK, &set, NULL));
    CHILD(sigprocmask(SIG_BLOCK, &set, NULL), raise(SIGUSR1), signal(SIGUSR1, SIG_IGN), sigprocmask(SIG_UNBLOCK, &set, NULL));
    CHILD(sigprocmask(SIG_BLOCK, &set, NULL), raise(SIGHUP), CHILD(sigprocmask(SIG_UNBLOCK, &set, NULL)), raise(SIGKILL));
    CHILD(sigprocmask(SIG_BLOCK, &set, NULL), signal(SIGABRT, SIG_IGN), abort());
    CHILD(signal(SIGSEGV, SIG_IGN), *(volatile char *)8 = 1);
    CHILD(signal(SIGCHLD, SIG_IGN), fork() ?: (_exit(0), 0), SHOW(wait(NULL)));
    SHOW(signal(SIGKILL, SIG_IGN));
    SHOW(kill(getpid(), 65));
    SHOW(syscall(SYS_tgkill, getpid(), 0, 0));
    for (volatile int spins = 0; spins < 2; spins++) {
        int child = fork();
        while (child == 0)
            if (!spins)
                pause();
        SHOW(kill(child, 0) ?: kill(child, SIGQUIT));
        show_end("it");
        SHOW(kill(child, 0));
    }
}

static int limit(int resource, long bytes) { return setrlimit(resource, &(struct rlimit){bytes, RLIM_INFINITY}); }

static void use_stack(int mib) {
    volatile char room[mib * MIB];
    room[0] = 1;
    SHOW(getrandom((char *)room + PAGE, 8, 0));
}

static void limits(void) {
    struct rlimit now;
    CHILD(limit(RLIMIT_AS, 32 * MIB), SHOW(!malloc(40 * MIB)), SHOW(!malloc(8 * MIB)), CHILD(SHOW(map(32 * MIB, MAP_SHARED))));
    CHILD(char *old = map(PAGE, MAP_PRIVATE); limit(RLIMIT_AS, 32 * MIB), SHOW(mremap(old, PAGE, 40 * MIB, MREMAP_MAYMOVE)));
    CHILD(limit(RLIMIT_DATA, 8 * MIB), SHOW(!malloc(9 * MIB)), SHOW(map(9 * MIB, MAP_SHARED) == MAP_FAILED));
    CHILD(limit(RLIMIT_DATA, 8 * MIB), SHOW(mprotect(mmap(0, 9 * MIB, 0, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), 9 * MIB, READ_WRITE)));
    CHILD(limit(RLIMIT_STACK, 2 * MIB), use_stack(1), use_stack(3));
    CHILD(limit(RLIMIT_STACK, 20 * MIB), SHOW(getrlimit(RLIMIT_STACK, &now) ?: (long)now.rlim_cur), use_stack(12));
    SHOW(setrlimit(RLIMIT_DATA, &(struct rlimit){2, 1}));
    SHOW(getrlimit(99, &now));

    volatile char *stack = mmap((void *)(1L << 40), PAGE, READ_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_GROWSDOWN, -1, 0);
    SHOW(mmap((char *)stack - 3 * MIB, PAGE, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) == stack - 3 * MIB);
    CHILD(stack[-MIB] = 1);
    CHILD(stack[-2 * MIB] = 1);

    char *shared = map(200 * MIB, MAP_SHARED);
    CHILD(shared[150 * MIB] = 7);
    SHOW(shared[150 * MIB]);
    char *twin = mremap(shared, 0, PAGE, MREMAP_MAYMOVE);
    SHOW((*twin = 9, *shared));
}

int main(int argc, char **argv) {
    long keys[2];
    setvbuf(stdout, NULL, _IONBF, 0);
    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    SHOW(getrandom(keys, 16, 0) + (keys[0] == keys[1]));
    files(argv[argc - 1]);
    signals();
    limits();
    return 0;
}
