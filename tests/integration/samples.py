"""The text that the stacks are compared on, and edits to a model's folder."""

import json
import shutil

TEXT = (
    "A lighthouse keeper climbs the stairs twice a night. The lamp turns once every ten seconds, and ships that pass "
    "the headland count the flashes to learn where they are. In winter the supply boat comes on the first Monday of "
    "the month, bringing oil, flour, letters and a newspaper that is already three weeks old. The keeper writes the "
    "weather in a book: wind from the south-west, rain before dawn, visibility poor. Nobody reads it, but he has "
    "never missed a day, and he does not intend to begin now."
)


def edited(folder, target, quantization=None, **settings):
    """A copy of a model's folder with some of config.json changed."""
    shutil.copytree(folder, target, dirs_exist_ok=True)
    config = json.loads((target / "config.json").read_text()) | settings
    config["quantization_config"] |= quantization or {}
    (target / "config.json").write_text(json.dumps(config))
    return target
