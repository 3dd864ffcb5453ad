// What libstdc++ needs of the kernel: streams, a file, and an exception.

#include <fstream>
#include <iostream>
#include <stdexcept>

int main(int, char **argv) {
    try {
        std::string word;
        std::ifstream(argv[1]) >> word;
        throw std::runtime_error(word);
    } catch (const std::exception &error) {
        std::cout << "caught " << error.what() << std::endl;
    }
}
