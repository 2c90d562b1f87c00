; What the lisp benchmark runs. Each round differentiates a random formula, sorts a list and sums a
; lazy stream, and files its results in a queue that holds those of the last 4,000 rounds.

(define seed 1)
(define (random bound)
  (set! seed (remainder (* seed 48271) 2147483647))
  (remainder seed bound))
(define (mix sum item) (remainder (+ (* sum 31) item) 1000000007))

(define (formula depth)
  (if (= depth 0)
      (if (= (random 2) 0) 'x (random 10))
      (list (if (= (random 2) 0) '+ '*) (formula (- depth 1)) (formula (- depth 1)))))

(define (derive f)
  (if (pair? f)
      (let ((a (car (cdr f))) (b (car (cdr (cdr f)))))
        (if (eq? (car f) '+)
            (list '+ (derive a) (derive b))
            (list '+ (list '* (derive a) b) (list '* a (derive b)))))
      (if (eq? f 'x) 1 0)))

; Turns a formula into a closure that computes it.
(define (procedure-of f)
  (cond ((number? f) (lambda (x) f))
        ((symbol? f) (lambda (x) x))
        (else (let ((operator (if (eq? (car f) '+) + *))
                    (a (procedure-of (car (cdr f))))
                    (b (procedure-of (car (cdr (cdr f))))))
                (lambda (x) (remainder (operator (a x) (b x)) 1000003))))))

(define (merge a b)
  (cond ((null? a) b)
        ((null? b) a)
        ((< (car b) (car a)) (cons (car b) (merge a (cdr b))))
        (else (cons (car a) (merge (cdr a) b)))))
(define (merge-pairs runs)
  (if (or (null? runs) (null? (cdr runs)))
      runs
      (cons (merge (car runs) (car (cdr runs))) (merge-pairs (cdr (cdr runs))))))
(define (sort items)
  (let pass ((runs (map list items)))
    (if (null? (cdr runs)) (car runs) (pass (merge-pairs runs)))))

(define (integers-from n) (cons n (lambda () (integers-from (+ n 1)))))
(define (stream-map f stream) (cons (f (car stream)) (lambda () (stream-map f ((cdr stream))))))
(define (stream-sum stream count sum)
  (if (= count 0) sum (stream-sum ((cdr stream)) (- count 1) (mix sum (car stream)))))

; A queue as two lists: items leave the front and join the back.
(define front '())
(define back '())
(define (enqueue item) (set! back (cons item back)))
(define (dequeue)
  (if (null? front) (begin (set! front (reverse back)) (set! back '())))
  (let ((item (car front))) (set! front (cdr front)) item))

(define (one-round n sum)
  (let ((slope (derive (formula 4)))
        (sorted (sort (map (lambda (i) (random 1000)) (range 0 32)))))
    (enqueue (cons slope sorted))
    (mix (stream-sum (stream-map (lambda (i) (* i i)) (integers-from n)) 50 sum)
         (if (< n 4000)
             ((procedure-of slope) 3)
             (let ((old (dequeue))) (fold mix ((procedure-of (car old)) 3) (cdr old)))))))

(let next ((n 0) (sum 0))
  (if (< n rounds)
      (next (+ n 1) (one-round n sum))
      (begin (peak) sum)))
