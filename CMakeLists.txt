# For FetchContent and add_subdirectory. Cargo does the building.
cmake_minimum_required(VERSION 3.18)

file(STRINGS Cargo.toml version LIMIT_COUNT 1 REGEX "^version = ")
string(REGEX MATCH "[0-9.]+" version "${version}")
project(pinfold VERSION ${version} LANGUAGES NONE)

find_program(PINFOLD_CARGO cargo HINTS "$ENV{CARGO_HOME}/bin" "$ENV{HOME}/.cargo/bin")
if(NOT PINFOLD_CARGO)
  message(FATAL_ERROR "pinfold is written in Rust: install cargo, or set PINFOLD_CARGO to it")
endif()
set(PINFOLD_CARGO_PROFILE release CACHE STRING "The Cargo profile: release or dev")
set(PINFOLD_CARGO_TARGET_DIR "${PROJECT_BINARY_DIR}/cargo" CACHE PATH "Where Cargo builds")

set(built "${PINFOLD_CARGO_TARGET_DIR}/${PINFOLD_CARGO_PROFILE}")
if(PINFOLD_CARGO_PROFILE STREQUAL dev)
  set(built "${PINFOLD_CARGO_TARGET_DIR}/debug")
endif()

add_custom_target(pinfold_cargo ALL
  COMMAND "${PINFOLD_CARGO}" build --lib --locked --profile "${PINFOLD_CARGO_PROFILE}"
          --target-dir "${PINFOLD_CARGO_TARGET_DIR}"
  BYPRODUCTS "${built}/libpinfold.so" "${built}/libpinfold.a"
  WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}"
  USES_TERMINAL VERBATIM)

include(packaging/cmake/pinfoldImport.cmake)
pinfold_import("${built}" "${PROJECT_SOURCE_DIR}/include"
  "libpinfold.so.${PROJECT_VERSION_MAJOR}" GLOBAL)
add_dependencies(pinfold::pinfold pinfold_cargo)
add_dependencies(pinfold::static pinfold_cargo)
