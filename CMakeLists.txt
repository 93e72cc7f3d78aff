# Builds kernels/cpu once for each instruction set. scikit-build-core runs this: see pyproject.toml.
cmake_minimum_required(VERSION 3.18...4.1)
project(mvee_gpu LANGUAGES CXX)

option(MVEE_STRICT "Treat warnings as errors" OFF)
option(MVEE_WIDE "Also build for AVX2 and AVX-512, on x86-64" ON)
option(MVEE_SANITIZE "Build for AddressSanitizer and UBSan" OFF)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR MSVC)
  message(FATAL_ERROR "The kernels need the vector extensions of GCC or Clang")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

# No -march=native, which would break wheels, and no -ffast-math, which would break the proof.
function(add_kernels name vector_bytes)
  nanobind_add_module(${name} NOMINSIZE NOSTRIP NB_SUPPRESS_WARNINGS NB_DOMAIN mvee_gpu
                      kernels/cpu/bindings/module.cpp)
  target_include_directories(${name} PRIVATE kernels/cpu)
  target_compile_definitions(${name} PRIVATE MVEE_MODULE=${name} MVEE_VECTOR_BYTES=${vector_bytes})
  target_compile_options(${name} PRIVATE ${ARGN} -ffp-contract=fast -fno-math-errno
                         -Wall -Wextra -Wshadow -Wno-psabi $<$<BOOL:${MVEE_STRICT}>:-Werror>)
  target_link_libraries(${name} PRIVATE Threads::Threads)
  if(MVEE_SANITIZE)
    set(checks -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_compile_options(${name} PRIVATE ${checks} -O1 -g1 -D_GLIBCXX_ASSERTIONS)
    target_link_options(${name} PRIVATE ${checks})
  endif()
  install(TARGETS ${name} LIBRARY DESTINATION mvee_gpu/compiled)
endfunction()

add_kernels(_portable 16)
if(MVEE_WIDE AND CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64"
   AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_kernels(_avx2 32 -mavx2 -mfma)
  if(MVEE_SANITIZE)
    # AVX-512's vector width in AVX2's instructions, so that processors without it test that width.
    add_kernels(_avx512 64 -mavx2 -mfma)
  else()
    add_kernels(_avx512 64 -mavx512f -mavx512dq -mavx512vl -mfma)
  endif()
endif()
