"""Run the paper's model I on every sampler that is installed, and check that they agree."""

import argparse

from paper import draw_data, make_models, read_data

import batcore as bat

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", nargs="?", metavar="FILE", help="a table of x, y and sigma; drawn if left out")
file = parser.parse_args().file

model = make_models(read_data(file) if file else draw_data())["I"]
# The other engines run on until they are precise enough, but the surrogate keeps to its budget.
options = {"surrogate": {"evaluations": 15_000}}
print(bat.cross_validate(model, bat.backends().names("sampler"), options=options, seed=1))
