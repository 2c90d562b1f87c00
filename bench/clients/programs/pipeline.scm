;; Two producers build search trees and two consumers fold them, through a bounded queue.
(use-modules (ice-9 threads) (ice-9 q) (srfi srfi-1))

(define batches (* 22 (string->number (getenv "CLIENT_SCALE"))))
(define queue (make-q))
(define lock (make-mutex))
(define changed (make-condition-variable))
(define sizes (make-weak-key-hash-table))

(define (when-ready ready? action)
  (with-mutex lock
    (while (not (ready?)) (wait-condition-variable changed lock))
    (broadcast-condition-variable changed)
    (action)))

(define (insert tree key)
  (cond ((not tree) (vector #f key (number->string key) #f))
        ((< key (vector-ref tree 1))
         (vector (insert (vector-ref tree 0) key) (vector-ref tree 1)
                 (vector-ref tree 2) (vector-ref tree 3)))
        (else (vector (vector-ref tree 0) (vector-ref tree 1)
                      (vector-ref tree 2) (insert (vector-ref tree 3) key)))))

(define (labels tree rest)
  (if tree
      (labels (vector-ref tree 0) (cons (vector-ref tree 2) (labels (vector-ref tree 3) rest)))
      rest))

(define (produce id)
  (do ((batch 0 (+ batch 1))) ((= batch batches) 0)
    (let ((tree (fold (lambda (i tree) (insert tree (modulo (* (+ i id batch) i 7919) 10007)))
                      #f (iota 400))))
      (hashq-set! sizes tree 400)
      (when-ready (lambda () (< (q-length queue) 64)) (lambda () (enq! queue tree))))))

(define (consume)
  (do ((batch 0 (+ batch 1))
       (total 0 (let* ((tree (when-ready (lambda () (not (q-empty? queue)))
                                         (lambda () (deq! queue))))
                       (keys (map string->number (labels tree '()))))
                  (unless (eqv? (length keys) (hashq-ref sizes tree))
                    (error "a tree was damaged"))
                  (+ total (apply + keys)))))
      ((= batch batches) total)))

;; Guile 3.0.8 can crash, on any collector, if one thread collects just as another moves its stack
;; to a larger place. So each thread grows its stack first, with collection held off.
(define (start work)
  (begin-thread
   (gc-disable)
   (let descend ((depth 10000)) (if (zero? depth) 0 (+ 1 (descend (- depth 1)))))
   (gc-enable)
   (work)))

(let ((threads (map start (list (lambda () (produce 1)) (lambda () (produce 2)) consume consume))))
  (format #t "batches ~a checksum ~a~%" batches (apply + (map join-thread threads))))
