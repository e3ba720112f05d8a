# Whole-process tests. Each line of a source that begins with CASE( becomes one test.
if sanitized
  subdir_done()
endif

process_include = include_directories('../../stress')
# The tests must really make the calls that they name, also the wrong ones.
process_args = ['-D_GNU_SOURCE', '-fno-builtin'] + cc.get_supported_arguments(
  '-Wno-use-after-free', '-Wno-free-nonheap-object')
has_glibc = cc.has_function('mallinfo2', prefix: '#include <malloc.h>')

# Archives, so that a program gets only the parts that it uses.
process_support = static_library('process-support', 'runner.c', 'load.c', 'sandbox.c',
  c_args: process_args,
  include_directories: process_include,
  dependencies: slabmt_dep.partial_dependency(includes: true),
)

hazard_sources = [
  'contract.c', 'footprint.c', 'fork.c', 'large.c', 'limits.c', 'maintenance.c', 'mistakes.c',
  'mistakes_of_owners.c', 'storm.c', 'threads.c',
]
process_programs = [
  {'name': 'hazards', 'sources': hazard_sources + (has_glibc ? ['binding.c'] : [])},
  {'name': 'faults', 'sources': ['faults.c'], 'library': slabmt_internal_dep},
  {'name': 'addresses', 'sources': ['addresses.c'], 'suite': ['once'],
   'link_args': ['-Wl,--wrap=mmap,--wrap=mmap64']},
]
foreach kib : [4, 16, 64]
  process_programs += {'name': 'machine-@0@k'.format(kib), 'sources': ['machines.c'],
                       'args': ['-DPAGE_KIB=@0@'.format(kib)], 'suite': ['once']}
endforeach

if has_glibc
  plugin = shared_module('plugin', 'plugin.c', c_args: process_args, dependencies: threads_dep)
  ballast = shared_module('ballast', 'plugin.c', c_args: process_args + ['-DBALLAST=1400'],
                          dependencies: threads_dep)
  loading_args = []
  foreach name, target : {'SLABMT': slabmt_lib, 'MALLOC': slabmt_malloc_lib, 'PLUGIN': plugin,
                          'BALLAST': ballast}
    loading_args += '-D@0@_PATH="@1@"'.format(name, target.full_path())
  endforeach
  sized_delete = ['-fsized-deallocation'] + meson.get_compiler('cpp').get_supported_arguments(
    '-Wno-sized-deallocation')
  process_programs += [
    {'name': 'loading', 'sources': ['loading.c'], 'args': loading_args,
     'library': [cc.find_library('dl'), slabmt_dep.partial_dependency(includes: true)],
     'depends': [slabmt_lib, slabmt_malloc_lib, plugin, ballast]},
    {'name': 'glibc-shared', 'sources': ['glibc.c'], 'library': slabmt_malloc_shared_dep},
    {'name': 'glibc-static', 'sources': ['glibc.c'], 'link_args': ['-static']},
    {'name': 'operators', 'sources': ['operators.cpp'], 'library': slabmt_malloc_shared_dep,
     'args': sized_delete, 'suite': ['once']},
    {'name': 'operators-static', 'sources': ['operators.cpp'], 'link_args': ['-static'],
     'args': sized_delete, 'suite': ['once']},
    {'name': 'own-operators', 'sources': ['operators.cpp'], 'library': slabmt_malloc_shared_dep,
     'args': sized_delete + ['-DREPLACES_SOME'], 'suite': ['once']},
    {'name': 'own-operators-static', 'sources': ['operators.cpp'], 'link_args': ['-static'],
     'args': sized_delete + ['-DREPLACES_SOME'], 'suite': ['once']},
  ]
endif

# These neither ask the kernel about the process nor read its stderr, so an emulator can run them.
portable_sources = ['contract.c', 'operators.cpp']

foreach program : process_programs
  binary = executable(program['name'], program['sources'],
    c_args: process_args + program.get('args', []),
    cpp_args: program.get('args', []),
    link_args: program.get('link_args', []),
    link_with: process_support,
    include_directories: process_include,
    dependencies: [threads_dep, program.get('library', slabmt_malloc_internal_dep)],
  )
  foreach source : program['sources']
    foreach line : fs.read(source).split('\n')
      if line.startswith('CASE(')
        case = line.substring(5, -1)
        test(program['name'] + ' ' + case, binary,
          args: case,
          suite: ['process'] + program.get('suite', []) + (
            source in portable_sources ? [] : ['native']),
          depends: program.get('depends', []),
          timeout: 60,
        )
      endif
    endforeach
  endforeach
endforeach
