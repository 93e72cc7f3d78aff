# Builds kernels/cpu once for each instruction set. scikit-build-core runs this: see pyproject.toml.
cmake_minimum_required(VERSION 3.18...4.1)
project(mvee_gpu LANGUAGES CXX)

option(MVEE_STRICT "Treat warnings as errors" OFF)
option(MVEE_WIDE "Also build for AVX2 or AVX-512, on x86-64" ON)
option(MVEE_ALL_SETS "Build every set in full, for other machines than this one" OFF)
option(MVEE_SANITIZE "Build for AddressSanitizer and UBSan" OFF)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "The kernels need the vector extensions of GCC, Clang or clang-cl")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module
             ${SKBUILD_SABI_COMPONENT})
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)
if(SKBUILD_SABI_COMPONENT)
  set(stable_abi STABLE_ABI)
endif()

# No -march=native, which would break wheels, and no -ffast-math, which would break the proof.
function(add_kernels name vector_bytes)
  nanobind_add_module(${name} NOMINSIZE NOSTRIP NB_SUPPRESS_WARNINGS FREE_THREADED
                      ${stable_abi} NB_DOMAIN mvee_gpu kernels/cpu/bindings/module.cpp)
  target_include_directories(${name} PRIVATE kernels/cpu kernels)
  target_compile_definitions(${name} PRIVATE MVEE_MODULE=${name} MVEE_VECTOR_BYTES=${vector_bytes})
  set(flags ${ARGN} -ffp-contract=fast -fno-math-errno -Wall -Wextra -Wshadow -Wno-psabi)
  if(MVEE_STRICT)
    list(APPEND flags -Werror)
  endif()
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    list(APPEND flags --param=ggc-min-heapsize=500000)  # which saves a tenth of the compile time
  endif()
  if(MSVC)  # clang-cl, whose own flags are MSVC's
    list(TRANSFORM flags PREPEND /clang:)
  elseif(MINGW AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    # GCC cannot align Windows' stack for wide vectors, yet moves them as if it had.
    list(APPEND flags -Wa,-muse-unaligned-vector-move)
  endif()
  target_compile_options(${name} PRIVATE ${flags})
  target_link_libraries(${name} PRIVATE Threads::Threads)
  if(MINGW)
    target_link_options(${name} PRIVATE -static)  # Python does not look for DLLs on the PATH
  endif()
  if(MVEE_SANITIZE)
    set(checks -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_compile_options(${name} PRIVATE ${checks} -O1 -g1 -D_GLIBCXX_ASSERTIONS)
    target_link_options(${name} PRIVATE ${checks})
  endif()
  install(TARGETS ${name} LIBRARY DESTINATION mvee_gpu/compiled)
endfunction()

set(avx2 -mavx2 -mfma)
set(avx512 -mavx512f -mavx512dq -mavx512vl -mfma)
set(widest "")
if(MVEE_WIDE AND CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64"
   AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  if(MVEE_SANITIZE)
    # AVX-512's vector width in AVX2's instructions, so that processors without it test that width.
    set(avx512 ${avx2})
  endif()
  if(MVEE_ALL_SETS OR MVEE_SANITIZE OR CMAKE_CROSSCOMPILING)
    set(widest all)
  else()
    try_run(failed built ${CMAKE_BINARY_DIR} ${CMAKE_SOURCE_DIR}/kernels/cpu/bindings/widest.cpp
            RUN_OUTPUT_VARIABLE widest)
    if(failed OR NOT built)
      set(widest all)
    endif()
  endif()
endif()

if(widest MATCHES "avx2|all")
  add_kernels(_avx2 32 ${avx2})
endif()
if(widest MATCHES "avx512|all")
  add_kernels(_avx512 64 ${avx512})
endif()
if(widest MATCHES "avx")
  # This machine will not run the portable set unless asked to, so it gets a quicker build.
  add_kernels(_portable 16 -O1)
else()
  add_kernels(_portable 16)
endif()

# nanobind's own sources compile four times as fast together, and none of them is a hot spot.
get_directory_property(libraries BUILDSYSTEM_TARGETS)
list(FILTER libraries INCLUDE REGEX "^nanobind")
set_target_properties(${libraries} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
if(NOT MSVC)
  target_compile_options(${libraries} PRIVATE -O1)
endif()
