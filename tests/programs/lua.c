/* Runs workload.lua, which is built in, since Cleave has no files. */

#include <lauxlib.h>
#include <lualib.h>

__asm__(".section .rodata; script: .incbin \"tests/programs/workload.lua\"; .byte 0; .previous");
extern const char script[];

int main(void) {
    lua_State *lua = luaL_newstate();
    luaL_openlibs(lua);
    int failed = luaL_dostring(lua, script);
    if (failed)
        puts(lua_tostring(lua, -1));
    lua_close(lua);
    return failed;
}
