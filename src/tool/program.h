/* Looks at a program's file for reasons why the loader would not preload into it. */
#pragma once

/* Warns on stderr if there is one. `name` is searched for as execvp does, and a script is judged
 * by its interpreter. Says nothing about a file that it cannot find or read. */
void program_warn_if_not_preloadable(const char *name);
