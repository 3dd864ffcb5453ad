/* A program of its own, since the loader runs the resolver before it fills in any thread's variables. */

#include <stdlib.h>

static int succeed(void) { return 0; }

static int (*resolve(void))(void) {
    for (int i = 0; i < 100; i++)
        free(malloc(100));
    return succeed;
}

int resolved(void) __attribute__((ifunc("resolve")));

int main(void) { return resolved(); }
