// What all the bindings use.
#pragma once

#include <pybind11/eigen.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <stdexcept>

#include "osscal/kernel.hpp"

namespace py = pybind11;

namespace osscal {

inline void require(bool holds, const char* what) {
  if (!holds) throw std::invalid_argument(what);
}

// Runs work(runtime) without the GIL, taking it back now and then for signals and for progress.
template <class Work>
auto released(int threads, py::handle progress, Work work) {
  const Runtime runtime(threads, [progress](Index done) {
    const py::gil_scoped_acquire held;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
    if (!progress.is_none()) progress(done);
  });
  const py::gil_scoped_release unheld;
  return work(runtime);
}

inline Kernel checked_kernel(int number) {
  require(number >= 0 && number <= static_cast<int>(Kernel::kExponential),
          "there is no such kernel");
  return static_cast<Kernel>(number);
}

}  // namespace osscal
