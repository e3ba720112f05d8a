#include "environment.h"

#include "fail.h"
#include "library.h"

#include <ctype.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

static const char *variable(const char *name)
{
    const char *value = getenv(name);
    return value ? value : "";
}

/* Sets the variable to two lists, either of which may be empty, joined by `separator`. */
static void set_joined(const char *name, const char *first, const char *separator, const char *rest)
{
    char *value = format("%s%s%s", first, *first && *rest ? separator : "", rest);
    if (setenv(name, value, 1) != 0)
        fail("cannot set %s: %m", name);
    free(value);
}

static bool is_quote(char c)
{
    return c == '"' || c == '\'';
}

/* Copies a list of settings without the blanks and quotes that an env file leaves around it. The
 * library ignores those only at the ends. */
static char *unwrap(const char *list)
{
    const char *end = list + strlen(list);
    while (list < end && isspace((unsigned char)*list))
        list++;
    while (list < end && isspace((unsigned char)end[-1]))
        end--;
    if (is_quote(*list) && strchr(list + 1, *list) == end - 1) {
        list++;
        end--;
    }
    return format("%.*s", (int)(end - list), list);
}

void environment_add_option(const char *key, const char *value)
{
    if (strchr(value, '"'))
        fail("the value of %s cannot hold a double quote: %s", key, value);
    const char *quote = strpbrk(value, ",' \t\r\n") ? "\"" : "";
    char *setting = format("%s=%s%s%s", key, quote, value, quote);
    char *earlier = unwrap(variable("SLABMT_OPTIONS"));
    set_joined("SLABMT_OPTIONS", earlier, ",", setting);
    free(earlier);
    free(setting);
}

static void preload_first(const char *library)
{
    const char *others = variable("LD_PRELOAD");
    size_t first_length = strcspn(others, ": ");
    if (first_length != strlen(library) || strncmp(others, library, first_length) != 0)
        set_joined("LD_PRELOAD", library, ":", others);
}

/* The loader has no escapes. It splits LD_PRELOAD at spaces and colons, and LD_LIBRARY_PATH at
 * colons and semicolons. */
void environment_preload(const char *directory)
{
    if (!strpbrk(directory, " :")) {
        char *library = format("%s/%s", directory, MALLOC_LIBRARY);
        preload_first(library);
        free(library);
    } else if (!strpbrk(directory, ":;")) {
        set_joined("LD_LIBRARY_PATH", variable("LD_LIBRARY_PATH"), ":", directory);
        preload_first(MALLOC_LIBRARY);
    } else {
        fail("cannot preload from %s: the loader splits that path in two", directory);
    }
}
