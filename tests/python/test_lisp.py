"""The Lisp interpreter."""

from support import EXAMPLES, MODES, ExampleTest, resaved

TOUR = """\
a closure counts to 3
a million tail calls add up to 500000500000
a persistent tree holds 20000 keys
a chain of coroutines finds (2 3 5 7 11 13 17 19 23 29 31 37 41 43 47)
10,000 dropped symbols are collected: #t
a kept one is still itself: #t
"""

# An expression, and how its value prints.
LANGUAGE = {
    "(list (+) (+ 1 2 3 4 5) (- 7) (- 7 2) (* 2 -3))": "(0 15 -7 5 -6)",
    "(list (quotient -7 2) (remainder -7 2) 4611686018427387903)": "(-3 -1 4611686018427387903)",
    '\'(a (b . c) "d\\"" () #f . e)': '(a (b . c) d" () #f . e)',
    "(list (and) (and 1 2) (and #f (car 0)) (or) (or #f 3 (car 0)))": "(#t 2 #f #f 3)",
    "(list (cond (#f 1) ((< 1 2) 2 3) (else 4)) (cond (#f 1)) (if #f 1))": "(3 #f #f)",
    "((lambda (a . others) (list a others)) 1 2 3)": "(1 (2 3))",
    "((lambda all all))": "()",
    "(let ((x 1)) (let ((x 2) (y x)) (set! x (+ x y)) x))": "3",
    "(let () (define (e? n) (or (= n 0) (o? (- n 1)))) (define (o? n) (and (> n 0) (e? (- n 1))))"
    " (e? 100001))": "#f",
    "(append (map - (range 0 3)) (filter number? '(a 1)))": "(0 -1 -2 1)",
    "(let ((p (cons 1 2))) (gc) (set-car! p (list 3)) (set-cdr! p (list 4)) (gc) p)": "((3) 4)",
    '(eq? \'a7 (string->symbol (string-append "a" (number->string 7))))': "#t",
    "(let ((c (coroutine (lambda () (list (yield 1) (yield 2))))))"
    " (list (resume c) (resume c 'a) (done? c) (resume c 'b) (done? c)))": "(1 2 #f (a b) #t)",
}


class Lisp(ExampleTest):
    program = "lisp"

    def test_the_tour(self) -> None:
        for mode in MODES:
            with self.subTest(mode):
                self.assertEqual(self.output(EXAMPLES / "lisp" / "tour.lisp", **mode), TOUR)

    def test_the_language(self) -> None:
        program = "".join(f"(print {expression})\n" for expression in LANGUAGE)
        for mode in MODES:
            with self.subTest(mode):
                printed = self.output("-", text=program, **mode).splitlines()
                self.assertEqual(dict(zip(LANGUAGE, printed, strict=True)), LANGUAGE)

    def test_a_suspended_coroutine_keeps_what_its_stack_holds(self) -> None:
        program = """
            (define (keeper n) (coroutine (lambda () (fold + 0 (car (list (range 0 n) (yield)))))))
            (define keepers (map keeper (range 0 100)))
            (map resume keepers)
            (gc) (range 0 50000) (gc)
            (print (fold + 0 (map resume keepers)))"""
        for mode in MODES:
            with self.subTest(mode):
                self.assertEqual(self.output("-", text=program, **mode), "161700\n")

    def test_dropped_coroutines_and_symbols_fit_in_a_small_heap(self) -> None:
        program = """
            (define (repeat n f) (if (> n 0) (begin (f n) (repeat (- n 1) f))))
            (repeat 2000 (lambda (n) (resume (coroutine (lambda () (yield n))))))
            (repeat 500000 (lambda (n) (string->symbol (number->string n))))
            (gc)
            (print (< (symbol-count) 200))"""
        self.assertEqual(self.output("-", text=program, PINFOLD_MAX_HEAP="32M"), "#t\n")

    def test_a_full_heap_is_an_error(self) -> None:
        program = "(let grow ((items '())) (grow (cons 1 items)))"
        status, _, errors = self.run_example("-", text=program, PINFOLD_MAX_HEAP="16M")
        self.assertEqual(status, 1)
        self.assertIn("lisp: -:1:1: out of memory", errors)

    def test_stats_show_collections(self) -> None:
        _, _, errors = self.run_example("--stats", "-", text="(define a (range 0 99999)) (gc)")
        self.assertRegex(errors, r"minor, [1-9]\d* major\n  moved +(?!0\.00 )")

    def test_a_resaved_program_means_the_same(self) -> None:
        for name, text in resaved('; a comment\n(print "é\n🐑"\n  1)\n').items():
            with self.subTest(name):
                self.assertEqual(self.output("-", text=text), "é\n🐑 1\n")

    def test_syntax_errors(self) -> None:
        self.assert_refused(
            {
                "(print 1)\r\n  (print (+ 1 2)": "-:2:3: this ( is never closed",
                "1\r)": "-:2:1: unexpected )",
                '(print "é" "abc)': "-:1:12: this string is never closed",
                '"a\\': "unknown escape",
                "'": "unexpected end of input",
                "(1 . 2 3)": "expected ) after",
                "(. 1)": "a dot belongs",
                "#x": "only #t and #f",
                "1.5": "the only numbers are integers",
                "4611686018427387904": "does not fit",
                "(if)": "malformed form: (if)",
                "(let ((a)) a)": "malformed form: (a)",
                "(let loop ())": "malformed form",
                "(define)": "malformed form",
                "(f . 1)": "malformed form",
                "(lambda (1) 1)": "not a name: 1",
                "(lambda () 1 (define a 1))": "define belongs",
                "(" * 1_000_000: "too deep",
                "'" * 1_000_000: "too deep",
            }
        )

    def test_run_time_errors(self) -> None:
        endless = "(define (f) (+ 1 (f)))"
        self.assert_refused(
            {
                "1\n(print nope)": "-:2:1: unbound variable: nope",
                "(set! nope 1)": "unbound variable: nope",
                '(car "a\nb")': 'not a pair: "a\\nb"',
                "(1 2)": "not a procedure: 1",
                "(cons 1)": "wrong number of arguments: cons",
                "(length 1 2)": "wrong number of arguments: length",
                "(quotient 1 0)": "division by zero",
                "(* 4611686018427387903 2)": "integer overflow",
                "(define p (list 1)) (set-cdr! p p) (+ p)": "1 1 ...)",
                "(yield)": "outside a coroutine",
                "(define c (coroutine (lambda () 1))) (resume c) (resume c)": "that is done",
                "(define c (coroutine (lambda () (resume c)))) (resume c)": "that is running",
                f"{endless} (f)": "too deep",
                f"{endless} (resume (coroutine f))": "too deep",
            }
        )

    def test_it_starts_from_an_image_of_itself(self) -> None:
        first, second = self.directory / "first", self.directory / "second"
        library = """
            (define next (let ((n 0)) (lambda () (set! n (+ n 1)) n)))
            (define ring (list 'if "b")) (set-cdr! (cdr ring) ring)
            (define * -) (define many (range 0 3000))
            (define over (coroutine (lambda () 1))) (resume over) (next)
        """
        use = """
            (gc)
            (print (next) (eq? ring (cdr (cdr ring))) (eq? (car ring) 'if) (car (cdr ring))
                   (* 5 3) (fold + 0 many) (done? over) (if (pair? ring) 'yes 'no))
        """
        for mode in MODES:
            with self.subTest(mode):
                self.output("--save", first, "-", text=library, **mode)
                for count, image in enumerate([first, second, second], 2):
                    printed = self.output("--load", image, "--save", second, "-", text=use, **mode)
                    self.assertEqual(printed, f"{count} #t #t b 2 4498500 #t yes\n")

    def test_an_image_that_cannot_be_saved_or_loaded(self) -> None:
        image = self.directory / "image"
        self.output("--save", image, "-")
        whole = image.read_bytes()
        status, _, errors = self.run_example(
            "--save", image, "-", text="(define c (coroutine (lambda () 1)))"
        )
        self.assertEqual((status, image.read_bytes()), (1, whole))
        self.assertIn('-> "struct coroutine"', errors)
        image.write_bytes(whole[:-8])
        status, _, errors = self.run_example("--load", image, "-")
        self.assertEqual(status, 1)
        self.assertIn("truncated", errors)

    def test_usage(self) -> None:
        self.assertIn("usage:", self.output("--help"))
        self.assertEqual(self.run_example("--nope")[0], 2)
        self.assertEqual(self.run_example("/no"), (1, "", "lisp: /no: No such file or directory\n"))
