"""Builds, serialises, parses and indexes records, as a web service does. Takes a work factor."""

import json
import random
import sys
from collections import defaultdict

rng = random.Random(1)
words = [f"word{number}" * rng.randint(1, 4) for number in range(2000)]
recent: dict[int, object] = {}
total = 0

for batch in range(max(1, int(24 * float(sys.argv[1])))):
    texts = [rng.choices(words, k=rng.randint(2, 20)) for _ in range(1000)]
    records = [{"id": number, "title": " ".join(text), "tags": text[:4], "at": [batch, number / 7]}
               for number, text in enumerate(texts)]
    parsed = json.loads(json.dumps(records))
    index = defaultdict(list)
    for record in parsed:
        for word in record["title"].upper().split():
            index[word].append((record["id"], len(word)))
    recent[rng.randrange(16)] = (parsed, index)
    total += sum(len(places) for places in index.values())

print(total)
