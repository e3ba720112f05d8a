core_sources = files(
  'os/cgroup.c', 'os/cpu.c', 'os/lock.c', 'os/memory.c', 'os/message.c', 'os/parse.c',
  'os/settings.c', 'os/system.c',
  'os/unwind/dwarf.c', 'os/unwind/frame.c', 'os/unwind/rules.c', 'os/unwind/unwind.c',
  'page/heap.c', 'page/huge.c', 'page/map.c', 'page/pages.c', 'page/purge.c', 'page/segment.c',
  'slab/books.c', 'slab/classes.c', 'slab/depot.c', 'slab/geometry.c', 'slab/holes.c',
  'slab/slab.c',
  'magazine/drain.c', 'magazine/magazine.c', 'magazine/percpu.c', 'magazine/thread.c',
  'heap/account.c', 'heap/api_arena.c', 'heap/api_cache.c', 'heap/api_malloc.c', 'heap/arena.c',
  'heap/block.c', 'heap/cache.c', 'heap/check.c', 'heap/deferred.c', 'heap/find.c', 'heap/flow.c',
  'heap/fork.c', 'heap/maintenance.c', 'heap/objects.c', 'heap/pool.c', 'heap/process.c',
  'heap/ranges.c', 'heap/rcu.c', 'heap/reclaim.c', 'heap/registry.c', 'heap/sample.c',
  'heap/walk.c',
  'observe/destination.c', 'observe/fields.c', 'observe/file.c', 'observe/index.c',
  'observe/json.c', 'observe/output.c', 'observe/poisson.c', 'observe/profile.c',
  'observe/prometheus.c', 'observe/report.c', 'observe/resident.c', 'observe/samples.c',
  'observe/snapshot.c', 'observe/stats.c', 'observe/survey.c', 'observe/table.c',
)
guard_sources = files(
  'os/checker.c', 'os/trace.c',
  'heap/guard/body.c', 'heap/guard/books.c', 'heap/guard/cache.c', 'heap/guard/guard.c',
  'heap/guard/report.c',
)
override_sources = files('os/symbol.c', 'override/libc.c', 'override/new.c')

public_include = include_directories('../include')
internal_include = include_directories('.', '../include')
internal_args = ['-D_GNU_SOURCE']

# Without -fno-builtin-*, the compiler may turn malloc and memset into a call to calloc.
# Exceptions from operator new, and the profiler's unwinder, pass through the library's frames.
# Vector loads of two words that were just stored apart stall until the stores have landed.
library_args = internal_args + [
  '-DSLABMT_VERSION="@0@"'.format(meson.project_version()),
  '-fno-builtin-malloc', '-fno-builtin-calloc', '-fno-builtin-realloc', '-fno-builtin-free',
  '-fno-strict-aliasing', '-fasynchronous-unwind-tables', '-fno-plt', '-fno-tree-slp-vectorize',
  '-include', 'os/unwind/own_code.h', '-fno-function-sections', '-fno-lto',
] + cc.get_supported_arguments('-Wthread-safety', '-fno-crossjumping', '-fno-tree-tail-merge')
if cc.has_header_symbol('malloc.h', 'mallinfo2')
  library_args += '-DHAVE_MALLINFO2'
endif

# A subproject would otherwise inherit its parent's -O0.
library_settings = {
  'c_args': library_args,
  'include_directories': internal_include,
  'dependencies': [ck_dep, urcu_headers_dep, threads_dep],
  'gnu_symbol_visibility': 'hidden',
  'override_options': ['optimization=2', 'c_std=gnu11'],
}
core = static_library('core', core_sources, pic: true, kwargs: library_settings)
override = static_library('override', override_sources, pic: true, kwargs: library_settings)
nothrow = static_library('nothrow', 'override/nothrow.c', pic: true, kwargs: library_settings)
# AddressSanitizer follows frame pointers to find who allocated a block.
guard = static_library('guard', guard_sources, pic: true,
  kwargs: library_settings + {'c_args': library_args + ['-fno-omit-frame-pointer']})
core_objects = [core.extract_all_objects(recursive: false),
                guard.extract_all_objects(recursive: false)]
malloc_objects = core_objects + [override.extract_all_objects(recursive: false)]

# nodelete: after dlclose, the kernel may still read a restartable sequence's descriptor, and
# threads still run our destructor. now: lazy binding needs more stack than a small thread has.
dl_dep = cc.find_library('dl', required: false)
shared_settings = {
  'dependencies': [threads_dep, dl_dep],
  'link_args': ['-Wl,-z,nodelete', '-Wl,-z,now',
                '-Wl,--version-script=' + meson.current_source_dir() / 'exports.map'],
  'link_depends': 'exports.map',
  'version': meson.project_version(),
  'soversion': '0',
  'install': true,
}
slabmt_lib = shared_library('slabmt', objects: core_objects, kwargs: shared_settings)
slabmt_malloc_lib = shared_library('slabmt-malloc',
  objects: malloc_objects + [nothrow.extract_all_objects(recursive: false)], kwargs: shared_settings)
slabmt_static = static_library('slabmt', objects: core_objects, install: true)
slabmt_malloc_static = static_library('slabmt-malloc', objects: malloc_objects, install: true)

# These make an archive give up its start-up code and, for a program that never names them, the
# replacements. A static link would leave out the index that the profiler unwinds by.
keep_core = ['-Wl,-u,slabmt_process_stats,--eh-frame-hdr']
keep_malloc = keep_core + ['-Wl,-u,slabmt_replaces_malloc,-u,malloc,-u,_Znwm']

slabmt_static_dep = declare_dependency(
  include_directories: public_include, link_with: slabmt_static, link_args: keep_core,
  dependencies: threads_dep)
slabmt_malloc_static_dep = declare_dependency(
  include_directories: public_include, link_whole: slabmt_malloc_static, link_args: keep_core,
  dependencies: [threads_dep, dl_dep])
slabmt_shared_dep = declare_dependency(
  include_directories: public_include, link_with: slabmt_lib, dependencies: threads_dep)
# -u does not stop --as-needed from dropping a shared library. A reference from an object does.
slabmt_malloc_shared_dep = declare_dependency(
  include_directories: public_include, link_with: slabmt_malloc_lib, dependencies: threads_dep,
  link_whole: static_library('slabmt-anchor', 'override/anchor.c', pic: true))

prefer_static = get_option('default_library') == 'static'
slabmt_dep = prefer_static ? slabmt_static_dep : slabmt_shared_dep
slabmt_malloc_dep = prefer_static ? slabmt_malloc_static_dep : slabmt_malloc_shared_dep
meson.override_dependency('slabmt', slabmt_dep)
meson.override_dependency('slabmt-malloc', slabmt_malloc_dep)
if not prefer_static and get_option('default_library') != 'both'
  meson.override_dependency('slabmt', slabmt_static_dep, static: true)
  meson.override_dependency('slabmt-malloc', slabmt_malloc_static_dep, static: true)
endif

internals = declare_dependency(include_directories: internal_include, compile_args: internal_args)
slabmt_internal_dep = declare_dependency(dependencies: [slabmt_static_dep, internals])
slabmt_malloc_internal_dep = declare_dependency(dependencies: [slabmt_malloc_static_dep, internals])

pkgconfig = import('pkgconfig')
pkgconfig.generate(
  name: 'slabmt', description: 'A slab allocator for multithreaded servers',
  libraries: ['-L${libdir}', '-lslabmt'], libraries_private: keep_core + ['-pthread'])
pkgconfig.generate(
  name: 'slabmt-malloc', description: 'slabmt, replacing malloc and new',
  libraries: ['-L${libdir}'] + keep_malloc +
             ['-Wl,--push-state,--no-as-needed,-lslabmt-malloc,--pop-state'],
  libraries_private: ['-pthread'])
