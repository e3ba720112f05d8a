if find_program('spin', required: false, native: true).found()
  test('model: the remote drain is safe, and needs each of its steps', find_program('verify.sh'),
    args: [
      files('drain.pml'),
      'WITHOUT_BARRIER', 'WITHOUT_FLAG', 'WITHOUT_STILL_CLOSED', 'WITHOUT_RELEASE',
    ],
    suite: ['model', 'once', 'native'],
    timeout: 300,
  )
endif
