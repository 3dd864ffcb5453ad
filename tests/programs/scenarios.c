/* scenarios NAME: one thing that a program may try. Its status says what came of it. */

#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <fenv.h>
#include <poll.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define CHECK(condition) ((condition) ? (void)0 : (printf("line %d: %s\n", __LINE__, #condition), exit(1)))
#define FAILS(call, code) CHECK((long)(call) == -1 && errno == (code))

enum { PAGE = 4096 };
static char *const KERNEL_IMAGE = (char *)0xffffffff80100000, *const KERNEL_WINDOW = (char *)0xffff800000100000;
static char *const TOO_LOW = (char *)0xf000;
static char **arguments;

static char *map(size_t bytes, int protection, int flags) {
    char *start = mmap(NULL, bytes, protection, flags | MAP_ANONYMOUS, -1, 0);
    CHECK(start != MAP_FAILED);
    return start;
}

static char *writable(size_t bytes) { return map(bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE); }

static int status_of(void (*child)(void)) {
    int status, pid = fork();
    if (pid == 0)
        child(), _exit(0);
    CHECK(waitpid(pid, &status, 0) == pid);
    return status;
}

static void echo(void) {
    for (char **word = arguments; *word; word++)
        printf("[%s]", *word);
    exit(42);
}

static void write_null(void) { *(volatile char *)16 = 1; }
static void read_kernel_image(void) { (void)*(volatile char *)KERNEL_IMAGE; }
static void write_kernel_window(void) { *(volatile char *)KERNEL_WINDOW = 1; }
static void write_code(void) { *(volatile char *)write_code = 1; }
static void execute_data(void) { ((void (*)(void))writable(PAGE))(); }
static void jump_nowhere(void) { ((void (*)(void))0x8000000000000000)(); }
static void read_forbidden(void) { (void)*(volatile char *)map(PAGE, PROT_NONE, MAP_PRIVATE); }
static void halt(void) { __asm__ volatile("hlt"); }
static void switch_off(void) { __asm__ volatile("out %al, $0xf4"); }
static void fake_timer(void) { __asm__ volatile("int $0x40"); }
static void bad_opcode(void) { __asm__ volatile("ud2"); }
static void breakpoint(void) { __asm__ volatile("int3"); }
static void single_step(void) { __asm__ volatile("pushf; orl $0x100, (%%rsp); popf; syscall; nop" ::"a"(SYS_getpid) : "rcx", "r11"); }
static void divide(void) { __asm__ volatile("xor %%ecx, %%ecx; div %%ecx" ::: "rax", "rcx", "rdx"); }
static void overflow_stack(void) { __asm__ volatile("1: call 1b"); }

static void spin(void) {
    signal(SIGINT, SIG_IGN);
    puts("spinning");
    fork();
    for (;;)
        ;
}

/* None of this may confuse the kernel, even while it is interrupted. */
static void odd_registers(void) {
    for (int round = 0; round < 100000; round++) {
        long result = SYS_getpid;
        __asm__ volatile("mov %%ss, %%ecx; mov %%ecx, %%gs; mov %%rsp, %%rdx; xor %%esp, %%esp; std;"
                         "syscall; cld; mov %%rdx, %%rsp"
                         : "+a"(result) : : "rcx", "rdx", "r11", "memory");
        CHECK(result == 2);
    }
}

static void bad_calls(void) {
    char *readonly = map(PAGE, PROT_READ, MAP_PRIVATE), *last = writable(2 * PAGE);
    munmap(last + PAGE, PAGE);
    char *unreadable[] = {(char *)8, KERNEL_IMAGE, KERNEL_WINDOW, (char *)-1, (char *)(1L << 47), last + PAGE - 2};
    for (size_t index = 0; index < sizeof unreadable / sizeof *unreadable; index++) {
        char *pointer = unreadable[index];
        FAILS(syscall(SYS_write, 1, pointer, 4), EFAULT);
        FAILS(syscall(SYS_writev, 1, pointer, 1), EFAULT);
        FAILS(writev(1, &(struct iovec){pointer, 4}, 1), EFAULT);
        FAILS(syscall(SYS_clock_gettime, CLOCK_MONOTONIC, pointer), EFAULT);
        FAILS(syscall(SYS_fstat, 1, pointer), EFAULT);
        FAILS(syscall(SYS_poll, pointer, 1, 0), EFAULT);
        FAILS(syscall(SYS_nanosleep, pointer, NULL), EFAULT);
        FAILS(syscall(SYS_wait4, -1, pointer, 0, NULL), EFAULT);
    }
    FAILS(syscall(SYS_clock_gettime, CLOCK_MONOTONIC, readonly), EFAULT);
    FAILS(syscall(SYS_write, 1, last, -1L), EFAULT);
    FAILS(write(7, "x", 1), EBADF);
    FAILS(wait(NULL), ECHILD);
    FAILS(syscall(SYS_arch_prctl, 0x1002, KERNEL_WINDOW), EPERM);
    int fixed = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED;
    FAILS(mmap(TOO_LOW, PAGE, PROT_READ, fixed, -1, 0), EPERM);
    CHECK(*(char *)mmap(TOO_LOW + PAGE, PAGE, PROT_READ, fixed, -1, 0) == 0);
    FAILS(mmap(KERNEL_IMAGE, PAGE, PROT_READ, fixed, -1, 0), ENOMEM);
    FAILS(mmap(KERNEL_WINDOW, PAGE, PROT_READ, fixed, -1, 0), ENOMEM);
    FAILS(mmap(NULL, PAGE, PROT_READ, MAP_PRIVATE, 3, 0), EBADF);
    FAILS(syscall(SYS_mmap, 0, -1L, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), ENOMEM);
    FAILS(mprotect(KERNEL_IMAGE, PAGE, PROT_READ), ENOMEM);
    FAILS(madvise(KERNEL_IMAGE, PAGE, MADV_DONTNEED), ENOMEM);
    FAILS(mremap(KERNEL_IMAGE, PAGE, 2 * PAGE, MREMAP_MAYMOVE), EFAULT);
    FAILS(mremap(last, PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, KERNEL_IMAGE), EINVAL);
    FAILS(munmap(KERNEL_WINDOW, PAGE), EINVAL);
    CHECK(munmap(TOO_LOW, PAGE) == 0);
    CHECK(syscall(SYS_brk, KERNEL_WINDOW) == syscall(SYS_brk, 0));
}

static void sparse(void) {
    const long bytes = 64L << 30, step = 16L << 20;
    char *memory = writable(bytes);
    for (long at = 0; at < bytes; at += step)
        CHECK(memory[at] == 0), memory[at] = at / step;
    for (long at = 0; at < bytes; at += step)
        CHECK(memory[at] == (char)(at / step));
    CHECK(munmap(memory, bytes) == 0);
}

static void hog(void) {
    for (;;)
        *(volatile char *)memset(malloc(1 << 20), 1, 1 << 20);
}

/* The largest process ends, whichever finds memory short. */
static void hog_beside_others(void) {
    for (int child = 0; child < 3; child++)
        if (fork() == 0) {
            for (int round = 0; round < 300; round++)
                munmap(memset(writable(16 * PAGE), 1, 16 * PAGE), 16 * PAGE);
            _exit(0);
        }
    CHECK(status_of(hog) == SIGKILL);
    for (int status, child = 0; child < 3; child++)
        CHECK(wait(&status) > 0 && status == 0);
}

static void fork_to_the_limit(void) {
    int children = 0, pid;
    while ((pid = fork()) > 0)
        children++;
    if (pid == 0)
        sleep(1000);
    printf("%d children, then %s\n", children, errno == EAGAIN ? "EAGAIN" : "ENOMEM");
}

static void fork_bomb(void) {
    int is_first = 1, pid;
    while ((pid = fork()) >= 0 || !is_first)
        is_first &= pid != 0;
    puts("the bomb met the limit");
    for (;;)
        fork();
}

/* More processes than CPUs keep their own values in the floating-point registers, in their own rounding mode. */
static void floating_point(void) {
    for (int child = 0; child < 6; child++) {
        int mode = child % 2 ? FE_UPWARD : FE_DOWNWARD;
        fesetround(mode);
        if (fork() != 0)
            continue;
        double sum = child;
        long double wide = child;
        for (long step = 0; step < 1000000; step++) {
            sum += 1, wide += 1;
            __asm__ volatile("" : "+x"(sum), "+t"(wide));
        }
        _exit(sum != child + 1000000 || wide != sum || fegetround() != mode);
    }
    for (int status, child = 0; child < 6; child++)
        CHECK(wait(&status) > 0 && status == 0);
}

/* With one CPU, this ends only if a process that makes no call is preempted. */
static void preemption(void) {
    volatile int *turn = (int *)map(PAGE, PROT_READ | PROT_WRITE, MAP_SHARED);
    int mine = fork() == 0;
    for (int round = 0; round < 3; round++) {
        while (*turn != mine)
            ;
        *turn = !mine;
    }
}

/* A child on another CPU goes on for a moment, but it can neither choose its status nor leave a child. */
static void killed_in_its_turn(void) {
    volatile int *step = (int *)map(PAGE, PROT_READ | PROT_WRITE, MAP_SHARED);
    for (int status, round = 0; round < 20; round++) {
        int child = (*step = 0, fork());
        if (child == 0) {
            for (*step = 1; *step != 2;)
                ;
            if (syscall(SYS_fork) == 0)
                *step = 3;
            _exit(0);
        }
        while (*step != 1)
            ;
        kill(child, SIGTERM);
        *step = 2;
        CHECK(wait(&status) == child && status == SIGTERM);
        usleep(1000);
        CHECK(*step == 2);
    }
}

static void kill_others(void) {
    int status;
    if (fork() == 0)
        pause();
    CHECK(kill(-1, SIGTSTP) == 0 && kill(-1, SIGHUP) == 0 && wait(&status) > 0 && status == SIGHUP);
    kill(0, SIGTERM);
}

static void sleeping(void) {
    struct timespec before, after;
    clock_gettime(CLOCK_MONOTONIC, &before);
    usleep(30000);
    CHECK(poll(NULL, 0, 20) == 0);
    clock_gettime(CLOCK_MONOTONIC, &after);
    CHECK((after.tv_sec - before.tv_sec) * 1000000000 + after.tv_nsec - before.tv_nsec >= 50000000);
}

static void fill_memory(void) { memset(writable(8 << 20), 0xab, 8 << 20); }

static void no_old_bytes(void) {
    CHECK(status_of(fill_memory) == 0);
    char *memory = writable(8 << 20);
    CHECK(memory[0] == 0 && memcmp(memory, memory + 1, (8 << 20) - 1) == 0);
}

static int is_resident(char *page) {
    unsigned char state;
    CHECK(mincore(page, PAGE, &state) == 0);
    return state;
}

static void more_than_ram(void) {
    char *shared = map(1L << 30, PROT_READ | PROT_WRITE, MAP_SHARED);
    if (fork() == 0)
        shared[PAGE] = 7, _exit(0);
    CHECK(wait(NULL) > 0 && is_resident(shared + PAGE) && !is_resident(shared) && shared[PAGE] == 7);
    for (int sharing = MAP_SHARED; sharing <= MAP_PRIVATE; sharing++) {
        CHECK(!is_resident(map(1L << 30, PROT_READ | PROT_WRITE, sharing | MAP_POPULATE)));
        CHECK(is_resident(map(100 * PAGE, PROT_READ | PROT_WRITE, sharing | MAP_POPULATE) + 99 * PAGE));
    }
    fill_memory();
}

static void *nothing(void *argument) { return argument; }

static void missing(void) {
    pthread_t thread;
    for (int round = 0; round < 2; round++) {
        FAILS(execve("scenarios", arguments, NULL), ENOSYS);
        FAILS(syscall(-1L), ENOSYS);
        FAILS(kill(getpid(), SIGSTOP), ENOSYS);
        CHECK(pthread_create(&thread, NULL, nothing, NULL) != 0);
    }
    CHECK(signal(SIGINT, exit) == SIG_ERR && errno == EINVAL);
    FAILS(setrlimit(RLIMIT_NOFILE, &(struct rlimit){9, 9}), EPERM);
    FAILS(madvise(writable(PAGE), PAGE, MADV_WIPEONFORK), EINVAL);
    FAILS(mremap(writable(PAGE), PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_DONTUNMAP), EINVAL);
    CHECK(strcmp(getcwd((char[2]){0}, 2), "/") == 0);
    FAILS(access("scenarios", W_OK), EROFS);
    FAILS(open("scenarios", O_RDWR), EROFS);
    FAILS(open("new", O_WRONLY | O_CREAT, 0), EROFS);
    while (open("/scenarios", O_RDONLY) >= 0)
        ;
    CHECK(errno == EMFILE && close(1023) == 0 && close(1024) == -1);
}

static void read_lines(void) {
    char line[64];
    CHECK(isatty(0) && isatty(1) && poll(&(struct pollfd){0, POLLIN, 0}, 1, -1) == 1);
    while (fgets(line, sizeof line, stdin))
        printf("got %s", line);
}

static void wait_for_input(void) {
    CHECK(poll(&(struct pollfd){0, POLLIN, 0}, 1, 30) == 0);
    puts("waiting");
    getchar();
}

static void read_past_end(void) { (void)((volatile char *)mmap(NULL, 1 << 30, PROT_READ, MAP_PRIVATE, open("scenarios", 0), 0))[1 << 29]; }

static void read_past_shared(void) { (void)((volatile char *)mremap(map(PAGE, PROT_READ, MAP_SHARED), PAGE, 2 * PAGE, MREMAP_MAYMOVE))[PAGE]; }

static void deep_stack(void) {
    CHECK(setrlimit(RLIMIT_STACK, &(struct rlimit){RLIM_INFINITY, RLIM_INFINITY}) == 0);
    writable(PAGE);
    ((volatile char *)__builtin_frame_address(0))[-(134 << 20)] = 1;
}

/* Its second argument is a file, whose last byte it reads. */
static void read_last_byte(void) {
    int file = open(arguments[2], O_RDONLY), last = lseek(file, -1, SEEK_END);
    (void)((volatile char *)mmap(NULL, last + 1, PROT_READ, MAP_PRIVATE, file, 0))[last];
}

static void most_regions(void) {
    char *memory = writable(70000L * PAGE);
    long page = 1;
    while (mprotect(memory + page * PAGE, PAGE, PROT_READ) == 0)
        page += 2;
    CHECK(errno == ENOMEM && page > 65500);
    CHECK(mprotect(memory + PAGE, PAGE, PROT_READ | PROT_WRITE) == 0);
    CHECK(munmap(memory, 70000L * PAGE) == 0);
}

static void residents(void) {
    const long pages = 8 << 20;
    char *memory = writable(pages * PAGE);
    unsigned char *states = (unsigned char *)writable(pages);
    memory[1023L * PAGE] = memory[1024L * PAGE] = memory[(pages - 1) * PAGE] = 1;
    CHECK(mincore(memory, pages * PAGE, states) == 0);
    CHECK(memchr(states, 1, pages) == states + 1023 && states[1024] == 1);
    CHECK(memchr(states + 1025, 1, pages - 1025) == states + pages - 1);
}

static void load_selector(void) { __asm__ volatile("mov %%ss, %%eax; mov %%eax, %%gs" ::: "rax"); }

static void no_old_selector(void) {
    short selector;
    CHECK(status_of(load_selector) == 0);
    __asm__ volatile("mov %%gs, %0" : "=r"(selector));
    CHECK(selector == 0);
}

static void feign_failure(void) { fputs("error: only words", stdout); }

static void layout(void) { fputs("10%\rdone\t5 \u00b5s\r\n", stdout); }

int main(int argc, char **argv) {
#define SCENARIO(name) {#name, name}
    static const struct {
        const char *name;
        void (*run)(void);
    } scenarios[] = {
        SCENARIO(echo), SCENARIO(abort), SCENARIO(write_null), SCENARIO(read_kernel_image),
        SCENARIO(write_kernel_window), SCENARIO(write_code), SCENARIO(execute_data), SCENARIO(jump_nowhere),
        SCENARIO(read_forbidden), SCENARIO(halt), SCENARIO(switch_off), SCENARIO(fake_timer),
        SCENARIO(bad_opcode), SCENARIO(breakpoint), SCENARIO(single_step), SCENARIO(divide),
        SCENARIO(overflow_stack), SCENARIO(spin), SCENARIO(odd_registers), SCENARIO(bad_calls),
        SCENARIO(sparse), SCENARIO(hog), SCENARIO(hog_beside_others), SCENARIO(fork_to_the_limit),
        SCENARIO(fork_bomb), SCENARIO(floating_point), SCENARIO(preemption), SCENARIO(sleeping),
        SCENARIO(no_old_bytes), SCENARIO(more_than_ram), SCENARIO(most_regions), SCENARIO(residents),
        SCENARIO(no_old_selector), SCENARIO(feign_failure), SCENARIO(layout), SCENARIO(missing),
        SCENARIO(read_lines), SCENARIO(wait_for_input), SCENARIO(read_past_end), SCENARIO(read_past_shared),
        SCENARIO(killed_in_its_turn), SCENARIO(kill_others), SCENARIO(deep_stack), SCENARIO(read_last_byte),
    };
    arguments = argv;
    for (size_t index = 0; argc > 1 && index < sizeof scenarios / sizeof *scenarios; index++)
        if (strcmp(argv[1], scenarios[index].name) == 0)
            return scenarios[index].run(), 0;
    return 99;
}
