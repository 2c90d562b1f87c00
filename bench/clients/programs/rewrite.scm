;; Differentiates and simplifies random terms, keeping some in tables of every weakness.
(use-modules (ice-9 match) (ice-9 control) (srfi srfi-1) (srfi srfi-9))

(define rounds (* 60 (string->number (getenv "CLIENT_SCALE"))))
(define seed 7)
(define (next n)
  (set! seed (modulo (+ (* seed 48271) 11) 2147483647))
  (modulo seed n))

(define (term depth)
  (if (zero? depth)
      (if (zero? (next 2)) 'x (next 9))
      (list (if (zero? (next 2)) '+ '*) (term (- depth 1)) (term (- depth 1)))))

(define derive
  (match-lambda
    ('x 1)
    (('+ a b) `(+ ,(derive a) ,(derive b)))
    (('* a b) `(+ (* ,(derive a) ,b) (* ,a ,(derive b))))
    (_ 0)))

(define simplify
  (match-lambda
    ((op a b)
     (match (list op (simplify a) (simplify b))
       ((or ('* 0 _) ('* _ 0)) 0)
       ((or ('* 1 e) ('* e 1) ('+ 0 e) ('+ e 0)) e)
       (e e)))
    (e e)))

(define close-over
  (match-lambda
    ('x identity)
    ((op a b)
     (let ((f (close-over a)) (g (close-over b)) (op (if (eq? op '+) + *)))
       (lambda (x) (op (f x) (g x)))))
    (n (const n))))

(define (leaves tree)
  (let loop ((step (reset (let walk ((e tree))
                            (if (pair? e) (for-each walk (cdr e)) (shift k (cons e k))))
                          #f))
             (count 0))
    (if step (loop ((cdr step) #t) (+ count 1)) count)))

(define-record-type entry (make-entry name tree) entry? (name entry-name) (tree entry-tree))
(define kept (make-vector 2000 #f))
(define values-of (make-weak-key-hash-table))
(define by-name (make-weak-value-hash-table))
(define guardian (make-guardian))

(define (check e)
  (unless (and (eq? e (hashq-ref by-name (entry-name e)))
               (= (hashq-ref values-of e) ((close-over (entry-tree e)) 3)))
    (error "a live entry was damaged" (entry-name e))))

(let loop ((i 0) (total 0))
  (if (< i rounds)
      (let* ((source (term 5))
             (tree (simplify (derive (derive source))))
             (e (make-entry (string->symbol (format #f "term-~a" i)) tree))
             (slot (next (vector-length kept)))
             (real ((close-over tree) 0.5)))
        (and=> (vector-ref kept slot) check)
        (vector-set! kept slot e)
        (hashq-set! values-of e ((close-over tree) 3))
        (hashq-set! by-name (entry-name e) e)
        (guardian (list i (* i i)))
        (match (guardian)
          (#f #t)
          ((n square) (unless (= square (* n n)) (error "a guarded list was damaged" n))))
        (loop (+ i 1)
              (modulo (+ (* total 33) (hashq-ref values-of e) (leaves source)
                         (inexact->exact (floor real)))
                      1000000007)))
      (format #t "terms ~a checksum ~a~%" rounds total)))
