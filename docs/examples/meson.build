kv_server = executable('kv-server',
  'kv/connection.c', 'kv/main.c', 'kv/protocol.c', 'kv/store.c',
  dependencies: [slabmt_dep, threads_dep, urcu_memb_dep, urcu_cds_dep],
)

# ThreadSanitizer cannot see the ordering that liburcu's hash table provides.
if get_option('b_sanitize') != 'thread'
  test('key-value server', python,
    args: [files('kv/test_server.py'), kv_server],
    suite: ['examples', 'native'],
    timeout: 300,
  )
endif

if not sanitized
  test('samples in the docs', python,
    args: [
      files('test_samples.py'),
      '--library', slabmt_lib,
      '--cc', ' '.join(cc.cmd_array()),
      '--cxx', ' '.join(meson.get_compiler('cpp').cmd_array()),
    ],
    suite: ['examples', 'native', 'once'],
    timeout: 300,
  )
endif
