// Crossing between Python and the kernels: arrays in, arrays out, and the interpreter lock.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <memory>
#include <thread>

#include "base/budget.h"
#include "base/memory.h"
#include "base/points.h"

namespace mvee {

namespace nb = nanobind;

// Holds a NumPy array's memory through the buffer protocol, which unlike DLPack takes any strides.
class Buffer {
public:
    Buffer(nb::handle array, int axes) {
        const nb::str dtype(array.attr("dtype").attr("str"));
        if (PyObject_GetBuffer(array.ptr(), &view_, PyBUF_STRIDES) != 0) {
            throw nb::python_error();
        }
        holder_.reset(&view_);
        if (view_.ndim != axes) {
            throw std::invalid_argument("an array has the wrong number of axes");
        }
        // One axis counts as a single point.
        const int last = axes - 1;
        points_ = {static_cast<const char*>(view_.buf),
                   last > 0 ? view_.shape[0] : 1,
                   view_.shape[last],
                   view_.strides[0],
                   view_.strides[last],
                   dtypes::converter(dtype.c_str(), view_.itemsize)};
    }
    Buffer(const Buffer&) = delete;
    Buffer& operator=(const Buffer&) = delete;
    ~Buffer() = default;

    [[nodiscard]] const Points& points() const { return points_; }

private:
    Py_buffer view_{};
    std::unique_ptr<Py_buffer, void (*)(Py_buffer*)> holder_{nullptr, PyBuffer_Release};
    Points points_{};
};

inline Array<double> to_array(nb::handle array) {
    const Buffer buffer(array, 1);
    Array<double> values(buffer.points().dimension);
    buffer.points().read(0, values.data());
    return values;
}

inline Matrix to_matrix(nb::handle array) {
    const Buffer buffer(array, 2);
    Matrix matrix(buffer.points().count, buffer.points().dimension);
    for (Index i = 0; i < matrix.rows(); ++i) {
        buffer.points().read(i, matrix[i]);
    }
    return matrix;
}

using Ids = nb::ndarray<const std::int64_t, nb::ndim<1>, nb::c_contig, nb::device::cpu>;

using Rows = nb::ndarray<const double, nb::ndim<2>, nb::c_contig, nb::device::cpu>;

inline void require(bool holds) {
    if (!holds) {
        throw std::invalid_argument("the arguments of a kernel do not fit together");
    }
}

inline void append_rows(Array<double>& values, const Matrix& matrix) {
    for (Index i = 0; i < matrix.rows(); ++i) {
        values.insert(values.end(), matrix[i], matrix[i] + matrix.columns());
    }
}

// Returns None where `work` leaves the case to NumPy.
template <class Work>
nb::object unless_declined(const Work& work) {
    try {
        return work();
    } catch (const Declined&) {
        return nb::none();
    }
}

// Hands the values over to a flat NumPy array.
template <class Value>
nb::object to_numpy(Array<Value> values) {
    values.reserve(1);
    auto held = std::make_unique<Array<Value>>(std::move(values));
    const nb::capsule owner(held.get(),
                            [](void* each) noexcept { delete static_cast<Array<Value>*>(each); });
    Array<Value>* array = held.release();
    const nb::object result =
        nb::ndarray<nb::numpy, Value>(array->data(), {array->size()}, owner).cast();
    // Integers arrive as C's long long, which NumPy prints differently from its own int64.
    return std::is_integral_v<Value> && sizeof(Value) == 8 ? result.attr("view")("int64") : result;
}

// Runs work(pulse) without the interpreter lock. The pulse takes it back for a moment, to check for
// Ctrl-C and to call report(count) unless that is None.
template <class Work>
void unlocked(nb::handle report, const Work& work) {
    PyThreadState* state = PyEval_SaveThread();
    const auto lock = [&] {
        // While Python exits, it ends a daemon thread here by unwinding its stack, which would free
        // Python objects without the lock. Such a thread waits for the process to end instead.
        const auto park = [](PyThreadState** /*state*/) {
            while (true) {
                std::this_thread::sleep_for(std::chrono::hours(1));
            }
        };
        std::unique_ptr<PyThreadState*, decltype(park)> guard(&state, park);
        PyEval_RestoreThread(*guard);
        *guard.release() = nullptr;
    };
    Pulse pulse([&](Index count) {
        lock();
        const auto unlock = [](PyThreadState** saved) { *saved = PyEval_SaveThread(); };
        const std::unique_ptr<PyThreadState*, decltype(unlock)> guard(&state, unlock);
        if (PyErr_CheckSignals() != 0) {
            throw nb::python_error();
        }
        if (!report.is_none()) {
            report(count);
        }
    });
    std::exception_ptr failure;
    try {
        work(pulse);
    } catch (...) {
        failure = std::current_exception();
    }
    lock();
    if (failure) {
        std::rethrow_exception(failure);
    }
}

}  // namespace mvee
