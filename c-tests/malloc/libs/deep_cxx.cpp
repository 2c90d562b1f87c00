// A plug-in that brings the C++ library with it, as a dependency that is bound deeply too.
#include <cstdlib>
#include <cstring>
#include <stdexcept>
#include <string>

static std::string greeting(1000, 'g');

extern "C" void *with_new(size_t size) { return ::operator new(size); }
extern "C" void with_delete(void *block) { ::operator delete(block); }

extern "C" char *through_an_exception() {
    try {
        throw std::runtime_error(greeting);
    } catch (const std::exception &error) {
        return strdup(error.what());
    }
}
