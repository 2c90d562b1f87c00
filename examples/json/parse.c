/* A recursive-descent parser for RFC 8259. On an error it just returns: the collector takes
 * whatever was built. */
#include "json.h"

#include <stdlib.h>
#include <string.h>

/* Parsing, comparing and formatting all recurse, so this bounds the stack that they use. */
#define MAX_DEPTH 1000
#define QUOTED(token) #token
#define TEXT_OF(macro) QUOTED(macro)

struct parser {
    const char *at;
    struct json_error *error;
};

static json parse_value(struct parser *parser, int depth);

static json reject(struct parser *parser, const char *at, const char *message) {
    if (!*at)
        message = "unexpected end of input";
    else if (at[0] == '/' && (at[1] == '/' || at[1] == '*'))
        message = "JSON has no comments";
    *parser->error = (struct json_error){at, message};
    return NULL;
}

static char peek(struct parser *parser) { return *(parser->at += strspn(parser->at, " \t\r\n")); }

static bool accept(struct parser *parser, char wanted) {
    bool found = peek(parser) == wanted;
    parser->at += found;
    return found;
}

static json take_atom(struct parser *parser, size_t length) {
    json atom = memcpy(json_new(json_atom, length), parser->at, length);
    parser->at += length;
    return atom;
}

static bool skip_digits(const char **c) {
    size_t count = strspn(*c, "0123456789");
    *c += count;
    return count > 0;
}

static json parse_number(struct parser *parser) {
    const char *first = parser->at + (*parser->at == '-'), *c = first;
    if (!skip_digits(&c))
        return reject(parser, c, "expected a digit");
    if (*first == '0' && c > first + 1)
        return reject(parser, first, "a number cannot have a leading zero");
    if (*c == '.') {
        c++;
        if (!skip_digits(&c))
            return reject(parser, c, "expected a digit after the point");
    }
    if (*c == 'e' || *c == 'E') {
        c += c[1] == '+' || c[1] == '-' ? 2 : 1;
        if (!skip_digits(&c))
            return reject(parser, c, "expected a digit in the exponent");
    }
    return take_atom(parser, c - parser->at);
}

/* Reads \uXXXX, or returns -1. */
static long take_code_unit(const char **c) {
    char digits[5] = "";
    if (strncmp(*c, "\\u", 2) != 0 || strspn(*c + 2, "0123456789abcdefABCDEF") < 4)
        return -1;
    memcpy(digits, *c + 2, 4);
    *c += 6;
    return strtol(digits, NULL, 16);
}

/* Reads one escape and returns its code point, or -1. */
static long take_escape(const char **c) {
    static const char letters[] = "\"\\/bfnrt", meanings[] = "\"\\/\b\f\n\r\t";
    const char *letter = strchr(letters, (*c)[1]);
    if (letter && *letter) {
        *c += 2;
        return meanings[letter - letters];
    }
    long high = take_code_unit(c);
    if (high < 0xd800 || high > 0xdfff)
        return high;
    long low = take_code_unit(c);
    if (high > 0xdbff || low < 0xdc00 || low > 0xdfff)
        return -1;
    return 0x10000 + ((high - 0xd800) << 10) + (low - 0xdc00);
}

static size_t encode_utf8(char *out, long code) {
    static const unsigned char leads[] = {0x00, 0xc0, 0xe0, 0xf0};
    size_t extra = (code >= 0x80) + (code >= 0x800) + (code >= 0x10000);
    for (size_t i = extra; i > 0; i--, code >>= 6)
        out[i] = (char)(0x80 | (code & 0x3f));
    out[0] = (char)(leads[extra] | code);
    return extra + 1;
}

static json parse_string(struct parser *parser) {
    const char *c = parser->at + 1, *end = c;
    for (; *end != '"'; end += end[0] == '\\' && end[1] ? 2 : 1) {
        if (!*end || *end == '\n' || *end == '\r')
            return reject(parser, parser->at, "this string is not closed on its line");
        if ((unsigned char)*end < ' ')
            return reject(parser, end, "a control character in a string must be escaped");
    }

    /* No escape is shorter than what it stands for. */
    char *string = json_new(json_string, end - c);
    size_t length = 0;
    while (c < end) {
        if (*c != '\\') {
            string[length++] = *c++;
            continue;
        }
        const char *escape = c;
        long code = take_escape(&c);
        if (code < 0)
            return reject(parser, escape, "invalid escape, or half a surrogate pair");
        length += encode_utf8(string + length, code);
    }
    parser->at = end + 1;
    return length == gc_array_length(string) ? string : json_resize(string, length);
}

static json parse_key(struct parser *parser) {
    if (peek(parser) != '"')
        return reject(parser, parser->at, "expected a key in double quotes");
    json key = parse_string(parser);
    if (key && !accept(parser, ':'))
        return reject(parser, parser->at, "expected : after the key");
    return key;
}

static json parse_items(struct parser *parser, gc_type type, char close, int depth) {
    if (depth == MAX_DEPTH)
        return reject(parser, parser->at, "nested more than " TEXT_OF(MAX_DEPTH) " deep");
    parser->at++;
    if (accept(parser, close))
        return json_new(type, 0);

    json *items = json_new(type, 8);
    for (size_t count = 0;;) {
        bool is_key = type == json_object && count % 2 == 0;
        json item = is_key ? parse_key(parser) : parse_value(parser, depth + 1);
        if (!item)
            return NULL;
        if (count == gc_array_length(items))
            items = json_resize(items, 2 * count);
        gc_write(items, &items[count], item);
        count++;
        if (is_key)
            continue;
        if (accept(parser, close))
            return json_resize(items, count);
        if (!accept(parser, ','))
            return reject(parser, parser->at, close == ']' ? "expected , or ]" : "expected , or }");
        if (peek(parser) == close)
            return reject(parser, parser->at, "no comma may follow the last item");
    }
}

static json parse_value(struct parser *parser, int depth) {
    char c = peek(parser);
    if (c == '{')
        return parse_items(parser, json_object, '}', depth);
    if (c == '[')
        return parse_items(parser, json_array, ']', depth);
    if (c == '"')
        return parse_string(parser);
    if (c == '-' || (c >= '0' && c <= '9'))
        return parse_number(parser);
    static const char *const words[] = {"true", "false", "null"};
    for (size_t i = 0; i < sizeof words / sizeof *words; i++)
        if (strncmp(parser->at, words[i], strlen(words[i])) == 0)
            return take_atom(parser, strlen(words[i]));
    if (strncmp(parser->at, "NaN", 3) == 0 || strncmp(parser->at, "Infinity", 8) == 0)
        return reject(parser, parser->at, "JSON has no NaN or Infinity");
    return reject(parser, parser->at, "expected a value: {, [, \", a number, true, false or null");
}

json json_parse(const char *text, struct json_error *error) {
    struct parser parser = {text, error};
    json tree = parse_value(&parser, 0);
    if (tree && peek(&parser))
        return reject(&parser, parser.at, "more text after the end of the document");
    return tree;
}
