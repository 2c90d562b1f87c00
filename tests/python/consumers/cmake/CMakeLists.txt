# A user's project. It fetches pinfold if REPOSITORY is given, and finds an installed one otherwise.
cmake_minimum_required(VERSION 3.18)
project(consumer C CXX)

if(REPOSITORY)
  include(FetchContent)
  FetchContent_Declare(pinfold GIT_REPOSITORY "${REPOSITORY}" GIT_TAG main)
  FetchContent_MakeAvailable(pinfold)
else()
  find_package(pinfold ${WANTED} REQUIRED)
endif()

add_executable(shared collects.c)
target_link_libraries(shared pinfold::pinfold)
add_executable(static collects.c)
target_link_libraries(static pinfold::static)
add_executable(alone collects.c)
target_link_libraries(alone pinfold::static -static)

file(WRITE "${PROJECT_BINARY_DIR}/header.cpp"
  "#include <pinfold.hpp>\nint main() { gc_collect(); }\n")
add_executable(cxx "${PROJECT_BINARY_DIR}/header.cpp")
target_compile_features(cxx PRIVATE cxx_std_17)
target_link_libraries(cxx pinfold::pinfold)
