"""Published generation times and delays. Importing them is free, so the command line lists them at once."""

from typing import NamedTuple

from kalman.errors import expect, unknown


class Figure(NamedTuple):
    """A mean and a standard deviation in days, with the paper that gives them."""

    mean: float
    sd: float
    source: str


class Disease(NamedTuple):
    """A disease's published timing. Its serial interval, from onset to onset, serves as generation time.

    after_onset: by kind of stream, the further time from the onset of symptoms, where a paper gives it.
    """

    serial_interval: Figure
    incubation: Figure
    after_onset: tuple[tuple[str, Figure], ...] = ()


_LINTON = "Linton and others 2020, doi:10.3390/jcm9020538"
_LESSLER = "Lessler and others 2009, doi:10.1016/S1473-3099(09)70069-6"
_MADEWELL = "Madewell and others 2022, doi:10.1101/2022.10.26.22281516"
_VINK = "Vink and others 2014, doi:10.1093/aje/kwu209, for the mean; the sd is assumed, at a quarter of it"
_WHO = "WHO Ebola Response Team 2015, doi:10.1056/NEJMc1414992"

# Linton's figures are those that allow for right truncation. Onset to hospital is that of the patients who
# died, since the survivors' 9.7 ± 35.2 days is nearly all tail, and no chain of stages can match it.
# Lessler gives a log-normal's median and dispersion, from which its mean and sd follow.
DISEASES = {
    "covid": Disease(
        Figure(4.7, 2.9, "Nishiura and others 2020, doi:10.1016/j.ijid.2020.02.060"),
        Figure(5.6, 3.9, _LINTON),
        (("hospital", Figure(6.6, 4.9, _LINTON)), ("deaths", Figure(20.2, 11.6, _LINTON))),
    ),
    "influenza": Disease(
        Figure(2.51, 1.55, "Ghani and others 2009, doi:10.1371/currents.RRN1130"),
        Figure(1.52, 0.66, _LESSLER),
    ),
    "measles": Disease(Figure(11.7, 2.9, _VINK), Figure(12.8, 2.7, _LESSLER)),
    "mpox": Disease(Figure(8.5, 5.0, _MADEWELL), Figure(5.6, 4.4, _MADEWELL)),
    "ebola": Disease(Figure(14.2, 9.6, _WHO), Figure(10.3, 8.2, _WHO), (("deaths", Figure(8.2, 6.4, _WHO)),)),
    "rsv": Disease(Figure(7.5, 1.9, _VINK), Figure(4.5, 1.0, _LESSLER)),
}
_OTHER_NAMES = {"covid-19": "covid", "covid19": "covid", "flu": "influenza"}


def disease_named(name: str) -> Disease:
    """Look up a disease by its name or a common other name, such as "flu", in any letter case."""
    expect("disease", name, str, 'a name such as "measles"')
    plain = name.strip().lower()
    if (plain := _OTHER_NAMES.get(plain, plain)) not in DISEASES:
        raise unknown("disease", name, DISEASES)
    return DISEASES[plain]
