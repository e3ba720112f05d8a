project('slabmt', 'c',
  version: '0.1.0',
  license: 'MIT',
  meson_version: '>=1.0.1',
  default_options: [
    'c_std=gnu11', 'cpp_std=c++17', 'buildtype=release', 'debug=true', 'warning_level=2',
  ],
)

fs = import('fs')
cc = meson.get_compiler('c')

if host_machine.system() != 'linux'
  error('slabmt needs Linux, for futex, madvise and mremap. The target runs',
        host_machine.system() + '.')
endif
if host_machine.cpu_family() not in ['x86_64', 'aarch64'] or cc.sizeof('void *') != 8
  error('slabmt needs x86-64 or aarch64 with 64-bit pointers, for its address map. The target is',
        '@0@ with @1@-bit pointers.'.format(host_machine.cpu_family(), 8 * cc.sizeof('void *')))
endif

ck = dependency('ck', required: false)
if not ck.found()
  error('slabmt needs the headers of Concurrency Kit (libck-dev on Debian), and pkg-config',
        'to find them.')
endif
urcu = dependency('liburcu', required: false)
if not urcu.found()
  error('slabmt needs the headers of liburcu (liburcu-dev on Debian).')
endif

# The libraries use the headers of these two, and link to neither.
ck_dep = ck.partial_dependency(compile_args: true, includes: true)
urcu_headers_dep = urcu.partial_dependency(compile_args: true, includes: true)
threads_dep = dependency('threads')

# valgrind 3.19 gives up on a library with clang's DWARF 5.
if cc.get_id() == 'clang'
  add_project_arguments('-fdebug-default-version=4', language: 'c')
endif

# These sanitizers replace malloc themselves, so libslabmt-malloc cannot run under them.
sanitized = get_option('b_sanitize') not in ['none', 'undefined']

subdir('src')
subdir('src/tool')

install_subdir('include/slabmt', install_dir: get_option('includedir'), install_tag: 'devel')
install_man('docs/man/slabmt.1', 'docs/man/slabmt.3')

tests = get_option('tests').disable_auto_if(meson.is_subproject())
if tests.disabled()
  subdir_done()
endif

# The system's interpreter comes first: tests would otherwise preload into a version manager's shim.
python = find_program('/usr/bin/python3', 'python3')
urcu_memb_dep = dependency('liburcu-memb')
urcu_qsbr_dep = dependency('liburcu-qsbr')
urcu_cds_dep = dependency('liburcu-cds')

has_catch2 = add_languages('cpp', required: tests, native: false)
if has_catch2
  # Catch2 3 is a library with a main of its own; Catch2 2 is one header.
  catch2_3 = dependency('catch2-with-main', required: false, allow_fallback: false)
  catch2_2 = dependency('catch2', version: '<3', required: false, allow_fallback: false)
  if not catch2_3.found() and not catch2_2.found() and tests.enabled()
    catch2_3 = dependency('catch2-with-main', default_options: ['tests=false'])
  endif
  has_catch2 = catch2_3.found() or catch2_2.found()
endif
summary('test suite and examples (need C++17 and Catch2)', has_catch2, bool_yn: true)

folders = ['stress', 'stress/bench']
if has_catch2
  folders = ['tests'] + folders + ['docs/examples']
endif
foreach folder : folders
  subdir(folder)
endforeach
