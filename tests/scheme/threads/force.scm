;;; Threads that force the same promises agree on every value.
(include "../language/check.scm")

(define (in-threads . thunks)
  (map thread-join! (map (lambda (thunk) (thread-start! (make-thread thunk))) thunks)))

(define (disagreements)
  (let* ((inner (map (lambda (i) (delay (lambda () i))) (make-list 20000 0)))
         (outer (map (lambda (promise) (delay-force promise)) inner))
         (results (in-threads (lambda () (map force inner)) (lambda () (map force outer)) (lambda () (map force inner))))
         (count 0))
    (apply for-each (lambda (a b c) (unless (and (procedure? a) (eq? a b) (eq? a c)) (set! count (+ count 1)))) results)
    count))

(do ((i 0 (+ i 1))) ((= i 4)) (check 0 (disagreements)))

;; The second thread finishes the inner promise while the first is running its expression for the outer one.
(check (second second)
       (letrec* ((entered #f)
                 (inner (delay (cond (entered 'second)
                                     (else (set! entered #t) (in-threads (lambda () (force inner))) 'first))))
                 (outer (delay-force inner)))
         (list (force outer) (force inner))))
(finish)
