;; Compiles a module of Guile's library to bytecode and prints a checksum of the result.
(use-modules (system base compile) (rnrs bytevectors))

(define module (cadr (command-line)))
(define code
  (call-with-input-file (%search-load-path module)
    (lambda (port) (read-and-compile port #:to 'bytecode #:warning-level 0))))

(let sum ((i 0) (total 0))
  (if (< i (bytevector-length code))
      (sum (+ i 16) (modulo (+ (* total 31) (bytevector-u8-ref code i)) 1000000007))
      (format #t "~a: ~a bytes, checksum ~a~%" module (bytevector-length code) total)))
