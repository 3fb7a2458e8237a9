"""From HDR to BT.709, as filters. Reference white (ITU-R BT.2408) gets 3/4 of the signal."""

import av

Step = tuple[str, str]  # a filter and its arguments

_PQ, _HLG = 16, 18
_WHITE = 200  # cd/m²
# By BT.2100, from a signal in ld(0) to its light in cd/m²; and the most light that there can be.
_LIGHT = {
    _PQ: (
        "st(0,pow(ld(0),1/78.84375));"
        "10000*pow(max(ld(0)-0.8359375,0)/(18.8515625-18.6875*ld(0)),1/0.1593017578125)",
        10_000,
    ),
    _HLG: (
        "1000*pow(if(lt(ld(0),0.5),ld(0)*ld(0)/3,"
        "(exp((ld(0)-0.55991073)/0.17883277)+0.28466892)/12),1.2)",
        1000,
    ),
}
_FROM_BT2020 = "rr=1.6605:rg=-0.5876:rb=-0.0729:gr=-0.1246:gg=1.1329:gb=-0.0083:br=-0.0182:bg=-0.1006:bb=1.1188"  # noqa: E501
_FROM_P3 = "rr=1.2249:rg=-0.2249:gr=-0.0421:gg=1.0421:br=-0.0196:bg=-0.0786:bb=1.0982"
_TO_BT709 = {1: "rr=1", 11: _FROM_P3, 12: _FROM_P3}  # by primaries


def is_hdr(frame: av.VideoFrame) -> bool:
    return frame.color_trc in _LIGHT


def _curve(expression: str) -> Step:
    """From 0 to 1, of a sample in ld(0)."""
    whole = f"st(0,val/maxval);st(0,({expression}));maxval*ld(0)"
    return "lutrgb", ":".join(f"{colour}='{whole}'" for colour in "rgb")


def tone_mapping(frame: av.VideoFrame) -> list[Step]:
    """The result is RGB. Reinhard's curve keeps the mid-tones, and reaches 1 only at the peak."""
    light, peak = _LIGHT[frame.color_trc]
    reinhard = f"st(0,({light})/{_WHITE});ld(0)*(1+ld(0)/{(peak / _WHITE) ** 2})/(1+ld(0))"
    matrix = "auto" if frame.colorspace == 1 else "bt2020"
    return [
        ("scale", f"in_color_matrix={matrix}:flags=bicubic+accurate_rnd+full_chroma_int"),
        ("format", "gbrp16le"),
        _curve(reinhard),
        ("colorchannelmixer", _TO_BT709.get(frame.color_primaries, _FROM_BT2020)),
        _curve("pow(ld(0),1/2.4)"),
    ]
