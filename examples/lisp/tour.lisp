; A tour of the interpreter, and of what the collector does for it.

; Closures keep their frames alive, wherever those are moved.
(define (make-counter)
  (let ((count 0))
    (lambda () (set! count (+ count 1)) count)))
(define tick (make-counter))
(tick)
(tick)
(print "a closure counts to" (tick))

; Tail calls use no stack. Each makes a frame that dies at once; integers are never allocated.
(define (sum-to n total)
  (if (= n 0) total (sum-to (- n 1) (+ total n))))
(print "a million tail calls add up to" (sum-to 1000000 0))

; A persistent search tree: most copied paths die young, and the rest is promoted.
(define (insert tree key)
  (if (null? tree)
      (list key '() '())
      (let ((here (car tree)) (left (car (cdr tree))) (right (car (cdr (cdr tree)))))
        (cond ((< key here) (list here (insert left key) right))
              ((> key here) (list here left (insert right key)))
              (else tree)))))
(define (size tree)
  (if (null? tree) 0 (+ 1 (size (car (cdr tree))) (size (car (cdr (cdr tree)))))))
(define (grow tree n seed)
  (if (= n 0) tree (grow (insert tree seed) (- n 1) (remainder (* seed 48271) 2147483647))))
(define tree (grow '() 20000 1))
(print "a persistent tree holds" (size tree) "keys")

; Coroutines: a sieve in which every prime adds a filter, each on a stack of its own.
(define (count-from n)
  (coroutine (lambda () (let next ((n n)) (yield n) (next (+ n 1))))))
(define (without-multiples prime source)
  (coroutine
   (lambda ()
     (let next ((n (resume source)))
       (if (> (remainder n prime) 0) (yield n))
       (next (resume source))))))
(define (primes count source)
  (if (= count 0)
      '()
      (let ((prime (resume source)))
        (cons prime (primes (- count 1) (without-multiples prime source))))))
(print "a chain of coroutines finds" (primes 15 (count-from 2)))

; The symbol table is weak: names that nothing mentions any more leave it.
(define (name n) (string->symbol (string-append "name-" (number->string n))))
(define kept (name 0))
(let next ((n 1)) (if (< n 10000) (begin (name n) (next (+ n 1)))))
(gc)
(print "10,000 dropped symbols are collected:" (< (symbol-count) 200))
(print "a kept one is still itself:" (eq? kept (name 0)))
