/* Linked into programs that use the meson dependency, to keep the shared library among their needs
 * even if they never name malloc. */
extern const int slabmt_replaces_malloc;

__attribute__((used)) static const int *const anchor = &slabmt_replaces_malloc;
