/* sqlite FILE: runs the SQL in that file on a database in memory, and prints each row. */

#include <sqlite3.h>
#include <stdio.h>

static int print_row(void *unused, int count, char **values, char **names) {
    (void)unused;
    for (int column = 0; column < count; column++)
        printf("%s=%s%c", names[column], values[column] ? values[column] : "", column + 1 < count ? ' ' : '\n');
    return 0;
}

int main(int argc, char **argv) {
    static char sql[1 << 16];
    sqlite3 *database;
    FILE *file = fopen(argv[argc - 1], "r");
    if (!file || !fread(sql, 1, sizeof sql - 1, file) || sqlite3_open(":memory:", &database))
        return 2;
    if (sqlite3_exec(database, sql, print_row, NULL, NULL))
        return puts(sqlite3_errmsg(database)), 1;
    return sqlite3_close(database);
}
