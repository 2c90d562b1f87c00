;; Serves requests, and keeps something of each by mistake.
(use-modules (rnrs bytevectors))

(define buffers (make-hash-table))

(define (remember request)
  (hashv-set! buffers request (make-bytevector 1000 0)))

(define (answer request)
  (string-length (make-string 4000 #\x)))

(do ((request 0 (+ request 1))) ((= request 50000))
  (remember request)
  (answer request))
(gc)
