"""A public name is either documented for plugin authors, or only kept."""

import importlib
import re
import subprocess
import sys
from collections import defaultdict

import pytest
from helpers import ROOT

# These go on working, but are not for new code. A new public name goes here or in the table of docs/plugins.md.
KEPT = {
    "metafw": """
        answered regression total Header Indices Keys Mask MetafwError MISSING_KEY MOST_PARTITIONS Role Sums
    """,
    "metafw.regression": """
        BOUNDARY EFFECTIVE INTERCEPT MOST_TERMS Change Newton Refusals ScoreWeights Solution UnitMoments estimate_of
        few_clusters first_guess fractional_weights gram_of_rows likelihoods not_converged number_keys pooled_newton
        reported_shift separation theta_reached variability_at weighted_rows
    """,
    "metafw.numerics": "Basis LPScores ModeratedStudies",
    "metafw.kernels": """
        Coded Matrix Packed Quoting Responses TimeTree are_tidy as_stored bins_of components doubles efron_sums
        factorize_texts group_posteriors hash_texts interleave is_plain joined lp_influences lp_moments
        lp_polynomials lp_response_influences
        merge_atoms mix moments narrowed ordered_pivots pack pack_segments parse_cells piece_offsets
         running_sums scan_records sweep
        tally_bins thin_atoms unpack unset_bytes without_point
    """,
}


def documented():
    section = (ROOT / "docs/plugins.md").read_text("utf-8").split("## Public names")[1].split("\n## ")[0]
    names, module = defaultdict(list), None
    for first, second in re.findall(r"^\| (?:`(\S+)` )?\| (`.*?) \|", section, re.MULTILINE):
        module = first or module
        names[module] += re.findall(r"`(\w+)`", second)
    return names


@pytest.mark.parametrize("module", KEPT)
def test_every_public_name_is_in_one_set(module):
    assert sorted([*documented()[module], *KEPT[module].split()]) == sorted(importlib.import_module(module).__all__)


@pytest.mark.parametrize("module", sorted(documented().keys() - KEPT.keys()))
def test_the_other_documented_names_exist(module):
    assert set(documented()[module]) <= set(dir(importlib.import_module(module)))


def test_the_example_package_uses_only_documented_names():
    source = "\n".join(path.read_text("utf-8") for path in (ROOT / "docs/example-plugin/metafw_example").glob("*.py"))
    imports = re.findall(r"^from (metafw\b\S*) import (.*)", source, re.MULTILINE)
    used = {(module, name) for module, names in imports for name in names.split(", ")}
    used |= {("metafw", name) for name in re.findall(r"(?<!from )\bmetafw\.(\w+)", source)}
    assert ("metafw.regression", "EstimatingFunction") in used
    assert used <= {(module, name) for module, names in documented().items() for name in names}


def test_a_base_class_is_reached_from_the_package_alone():
    assert subprocess.run([sys.executable, "-c", "import metafw; metafw.regression.Likelihood"]).returncode == 0
