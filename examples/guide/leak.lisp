; Serves requests, and keeps something of each by mistake.
(define history '())

(define (remember request)
  (set! history (cons (cons request request) history)))

(define (answer request)
  (length (range 0 8)))

(define (serve request)
  (cond ((< request 400000) (remember request) (answer request) (serve (+ request 1)))))

(serve 0)
