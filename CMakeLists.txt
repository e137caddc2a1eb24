cmake_minimum_required(VERSION 3.26...3.30)
project(gpu_roads LANGUAGES CXX)

option(GPU_ROADS_SANITIZE "Build the kernels with AddressSanitizer and UBSan" OFF)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module ${SKBUILD_SABI_COMPONENT})
find_package(nanobind CONFIG REQUIRED)

file(GLOB sources CONFIGURE_DEPENDS kernels/cpu/*.cpp)
# The stable ABI takes effect from Python 3.12 on.
nanobind_add_module(_native STABLE_ABI NOMINSIZE ${sources})
target_compile_features(_native PRIVATE cxx_std_17)
target_precompile_headers(_native PRIVATE <nanobind/nanobind.h> <nanobind/ndarray.h> <algorithm> <string> <vector>)
# No fused multiply-add, so that every instruction set and CUDA round alike.
target_compile_options(_native PRIVATE -ffp-contract=off -fno-math-errno -fno-trapping-math -Wall -Wno-psabi)
if(GPU_ROADS_SANITIZE)
  # Optimising would take longer than the tests then run.
  target_compile_options(_native PRIVATE -O0 -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
  target_link_options(_native PRIVATE -fsanitize=address,undefined)
endif()

install(TARGETS _native LIBRARY DESTINATION gpu_roads/backend)
install(DIRECTORY kernels DESTINATION gpu_roads FILES_MATCHING PATTERN "*.cu" PATTERN "*.cuh" PATTERN cpu EXCLUDE)
install(DIRECTORY configs DESTINATION gpu_roads FILES_MATCHING PATTERN "*.toml")
