# The benchmark preloads allocators through glibc's loader, which sanitizers do not allow.
if sanitized or not cc.has_header('gnu/libc-version.h')
  subdir_done()
endif

# Without the builtins, the compiler can neither drop a malloc and free pair nor merge calls.
bench_args = ['-D_GNU_SOURCE']
foreach name : ['malloc', 'calloc', 'realloc', 'free']
  bench_args += '-fno-builtin-' + name
endforeach
bench_settings = {'c_args': bench_args, 'override_options': ['optimization=2']}
bench_dl_dep = cc.find_library('dl', required: false)

bench_dep = declare_dependency(
  link_with: static_library('bench-common',
    'common/burst.c', 'common/exchange.c', 'common/harness.c',
    kwargs: bench_settings),
  dependencies: [threads_dep, bench_dl_dep],
)

bench_programs = [
  slabmt_malloc_lib,
  shared_module('bench-probe', 'common/probe.c', dependencies: bench_dl_dep,
    kwargs: bench_settings),
  executable('bench-workloads',
    'workloads/main.c', 'workloads/sizes.c', 'workloads/threads.c', 'workloads/trees.c',
    dependencies: bench_dep, kwargs: bench_settings),
]

foreach name, dependencies : {
  'memory': [],
  'latency': [],
  'scaling': [],
  'api': [slabmt_dep, urcu_memb_dep],
  'cpus': [slabmt_malloc_internal_dep],
}
  bench_programs += executable('bench-' + name, 'cases' / name + '.c',
    dependencies: [bench_dep, dependencies], kwargs: bench_settings)
endforeach

alias_target('bench-programs', bench_programs)

test('benchmark', python, args: ['-B', files('test_bench.py'), meson.project_build_root()],
  depends: bench_programs, suite: ['once', 'native'], timeout: 180)
