# The tests compile these themselves, in several ways. This copy is for the warnings and for lint.
foreach program : ['correct', 'mistakes']
  executable(program, program + '.c', 'owners.c',
    dependencies: [slabmt_dep, threads_dep, urcu_memb_dep])
endforeach

if preloadable
  foreach topic : ['debug', 'sanitizers', 'valgrind']
    test('guarded mode: ' + topic, python, args: files('test_@0@.py'.format(topic)),
         env: commands_env, depends: [slabmt_lib, slabmt_malloc_lib, slabmt_static],
         suite: ['debug', 'once', 'native'], timeout: 300)
  endforeach
endif
