"""Runs subject.c under given settings."""

from commands import BUILD, ScratchCase, attempt

SUBJECT = BUILD / "tests/observe/subject"
STATIC_SUBJECT = BUILD / "tests/observe/static-subject"


class SubjectCase(ScratchCase):
    def run_subject(self, options, *steps, program=SUBJECT, **more):
        """Runs it in the scratch folder. It must succeed."""
        env = {"SLABMT_OPTIONS": options}
        result = attempt(program, *steps, env=env, cwd=self.folder, **more)
        self.assertEqual(result.returncode, 0, result.stderr)
        return result

    def quietly(self, options, *steps, **more):
        """The same, with nothing on stderr. Returns its output."""
        result = self.run_subject(options, *steps, **more)
        self.assertEqual(result.stderr, "")
        return result.stdout

    def files(self):
        return sorted(path.name for path in self.folder.iterdir())
