"""The form of the model, chosen together with K. docs/forms.md explains the idea.

A form is everything about a model but K and the values. The search for K runs under a first form. Its residuals then
say which neighbouring forms could score higher, and those are tried from its labels. The search goes on under the best
of them, until no neighbour wins. A `Freedom` says what is open to choice, and so holds whatever the user stated.
"""

from jlm.forms._choice import Choice
from jlm.forms._first_look import first_forms
from jlm.forms._fits import Entry, FormFits
from jlm.forms._form import PAPER, Form, Freedom
from jlm.forms._ratio import shifts_over_ratios
from jlm.forms._stepwise import Problem, choose

__all__ = [
    "PAPER",
    "Choice",
    "Entry",
    "Form",
    "FormFits",
    "Freedom",
    "Problem",
    "choose",
    "first_forms",
    "shifts_over_ratios",
]
