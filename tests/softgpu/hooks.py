"""Sending CuPy's calls of the CUDA runtime and driver to a `Machine`.

CuPy's compiled modules reach its two wrapper modules through Cython's `__pyx_capi__`: a table of C
function pointers, which each reads as it is imported. So every pointer is replaced by that of a
small C function, generated here, which calls Python. This leans on CuPy's internals, and is why
pyproject.toml pins its version for the tests.
"""

import ctypes
import gc
import re
import sysconfig
import time

from tests.softgpu.build import shared_library

_UNTOUCHED = {"check_status", "get_build_version", "_getCUDAMajorVersion"}
"""These make no CUDA call."""

_FORMATS = {"int": "i", "unsigned int": "I", "intptr_t": "L", "size_t": "K", "PyObject *": "O"}
"""The code of each C type in `PyObject_CallFunction`. Enumerations pass as int."""

_FAILURES = {"int": -1, "size_t": -1, "unsigned int": 0, "intptr_t": 0, "float": 0}
"""What a function returns to make its Cython caller look for an exception."""

_HEAD = """
#include <Python.h>
static PyObject* functions;
extern "C" void connect(PyObject* list) { functions = Py_NewRef(list); }
template <class Number>
static Number number(PyObject* answer, Number failure) {
    if (!answer) return failure;
    const Number value = PyFloat_Check(answer) ? Number(PyFloat_AsDouble(answer))
                                               : Number(PyLong_AsLongLong(answer));
    Py_DECREF(answer);
    return value;
}
"""


def redirect(machine):
    from cupy_backends.cuda.api import driver, runtime

    api = ctypes.pythonapi
    api.PyCapsule_GetName.restype = ctypes.c_char_p
    definitions, functions, capsules = [_HEAD], [], []
    for module in runtime, driver:
        for name, capsule in module.__pyx_capi__.items():
            signature = api.PyCapsule_GetName(ctypes.py_object(capsule)).decode()
            if name not in _UNTOUCHED and (text := _forwarder(len(functions), name, signature)):
                definitions.append(text)
                functions.append(_entry(machine, name))
                capsules.append(capsule)
                setattr(module, name, functions[-1])
    headers = "-I" + sysconfig.get_path("include")
    library = ctypes.PyDLL(shared_library("hooks", "\n".join(definitions), headers))
    library.connect(ctypes.py_object(functions))
    for number, capsule in enumerate(capsules):
        api.PyCapsule_SetPointer(ctypes.py_object(capsule), library[f"forward_{number}"])
    machine.cublas.install(lambda name: _entry(machine, name))


def _entry(machine, name):
    """Return the function that takes the place of, say, `memGetInfo`: `machine.mem_get_info`."""
    method = re.sub("[A-Z]", lambda capital: "_" + capital[0].lower(), name).lstrip("_")

    def enter(*arguments):
        with machine.lock:
            began, collecting = time.thread_time(), gc.isenabled()
            gc.disable()  # collecting an array would come back here, in the middle of a call
            try:
                return machine.function(method)(*arguments)
            finally:
                if collecting:
                    gc.enable()
                machine.calls += 1
                machine.seconds += time.thread_time() - began

    return enter


def _forwarder(number, name, signature):
    """Return C for a signature such as "int (size_t, int __pyx_skip_dispatch)", if it can."""
    returns, _, listed = signature.removesuffix(")").partition("(")
    returns = "PyObject *" if "*" in returns else returns.strip()
    if not listed or returns not in (*_FAILURES, "PyObject *"):
        return None  # a variable, or a function that only fills a structure
    # Cython's own trailing arguments are left unread.
    kinds = [each for each in listed.split(", ") if each != "void" and "__pyx" not in each]
    kinds = [each if each in _FORMATS else "int" for each in kinds]
    names = [f"argument_{k}" for k in range(len(kinds))]
    formats = '"(' + "".join(_FORMATS[each] for each in kinds) + ')"'
    call = ", ".join([f"PyList_GET_ITEM(functions, {number})", formats, *names])
    answer, at_exit = f"PyObject_CallFunction({call})", "Py_NewRef(Py_None)"
    if returns in _FAILURES:
        failure = -2 if name == "funcGetAttribute" else _FAILURES[returns]
        answer, at_exit = f"number<{returns}>({answer}, {failure})", "0"
    parameters = ", ".join(map(" ".join, zip(kinds, names, strict=True)))
    body = f"return Py_IsInitialized() ? {answer} : {at_exit};"
    return f'extern "C" {returns} forward_{number}({parameters}) {{ {body} }}'
