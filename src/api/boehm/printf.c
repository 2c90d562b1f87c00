// The variadic functions of Boehm's interface, which stable Rust cannot define.
#include <stdarg.h>
#include <stdio.h>

// The streams are numbered as `Stream` in messages.rs.
void pinfold_boehm_write(int stream, const char *text);

#define DEFINE_PRINTF(name, stream)                         \
    void name(const char *format, ...) {                    \
        char text[1025];                                    \
        va_list arguments;                                  \
        va_start(arguments, format);                        \
        vsnprintf(text, sizeof text, format, arguments);    \
        va_end(arguments);                                  \
        pinfold_boehm_write(stream, text);                  \
    }

DEFINE_PRINTF(pinfold_printf, 0)
DEFINE_PRINTF(pinfold_err_printf, 1)
DEFINE_PRINTF(pinfold_log_printf, 2)
