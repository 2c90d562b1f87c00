;; Powers of sparse polynomials as sorted lists of terms, with weak pointers and finalizers.
(defstruct term power coefficient)

(defun add (p q)
  (let ((sum '()))
    (loop while (and p q)
          do (let ((a (term-power (car p))) (b (term-power (car q))))
               (push (cond ((< a b) (pop p))
                           ((> a b) (pop q))
                           (t (make-term :power a
                                         :coefficient (+ (term-coefficient (pop p))
                                                         (term-coefficient (pop q))))))
                     sum)))
    (nreconc sum (or p q))))

(defun scale (p by)
  (mapcar (lambda (term)
            (make-term :power (+ (term-power term) (term-power by))
                       :coefficient (* (term-coefficient term) (term-coefficient by))))
          p))

(defun multiply (p q)
  (reduce #'add (mapcar (lambda (term) (scale p term)) q)))

(defun power (seed)
  (let* ((base (loop for i from 0 below 5
                     collect (make-term :power (+ (* i i 3) (mod (* seed i) 3))
                                        :coefficient (1+ (mod (* (+ seed i) 7919) 1009)))))
         (result base))
    (dotimes (i 11 result)
      (setf result (multiply result base)))))

(defun digest (p)
  (reduce (lambda (sum term) (mod (+ (* sum 31) (term-coefficient term)) 1000000007))
          p :initial-value 0))

(defun work (first rounds)
  (let ((kept (make-hash-table :test #'equal)) (total 0))
    (loop for seed from first below (+ first rounds)
          do (let* ((p (power seed))
                    (name (format nil "p~d" (mod (* seed 37) 101)))
                    (old (gethash name kept)))
               (when old
                 (destructuring-bind (strong weak sum) old
                   (assert (eq strong (ext:weak-pointer-value weak)))
                   (assert (= sum (digest strong)))))
               (ext:set-finalizer (vector name (copy-seq name))
                                  (lambda (v) (assert (string= (svref v 0) (svref v 1)))))
               (setf (gethash name kept) (list p (ext:make-weak-pointer p) (digest p)))
               (incf total (digest p))))
    total))

(let* ((rounds (parse-integer (ext:getenv "CLIENT_SCALE")))
       (alone (work 0 (* 2 rounds)))
       (threads (loop for first in '(5000 9000)
                      collect (mp:process-run-function 'worker #'work first (ceiling rounds 4)))))
  (format t "checksums ~d ~{~d~^ ~}~%" alone (mapcar #'mp:process-join threads)))
