"""A model of Monolix's PK library, from its name, such as oral1_2cpt_TlagkaClV1QV2.txt."""

import re

_NAME = re.compile(r"(bolus|infusion|oral0|oral1)_([123])cpt_(\w+)\.txt")
_PARAMETER = "Tlag|Tk0|Mtt|Ktr|ka|k12|k21|k13|k31|k|Vm|Km|V[123]?|Cl|Q[23]?"


def library_model(name: str) -> str | None:
    found = _NAME.fullmatch(name)
    if not found or not re.fullmatch(f"(?:{_PARAMETER})+", found[3]):
        return None
    names = re.findall(_PARAMETER, found[3])
    volume = "V1" if "V1" in names else "V"
    arguments = [f"V={x}" if x == "V1" else x for x in names if not re.fullmatch("Q[23]?|V[23]", x)]
    for flow in (x for x in names if x.startswith("Q")):
        k = flow[1:] or "2"
        arguments += [f"k1{k}={flow}/{volume}", f"k{k}1={flow}/V{k}"]
    is_oral = {"oral1": "ka", "oral0": "Tk0"}.get(found[1], volume) in names
    if not is_oral or sum(x.startswith("k1") for x in arguments) != int(found[2]) - 1:
        return None
    inputs, call = ", ".join(names), ", ".join(arguments)
    return f"[LONGITUDINAL]\ninput = {{{inputs}}}\nEQUATION:\nCc = pkmodel({call})"
