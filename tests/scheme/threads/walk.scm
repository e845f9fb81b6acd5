;;; A walk of a list ends, or can be stopped, whatever another thread does to the list.
(include "../language/check.scm")

(define (spawn thunk) (thread-start! (make-thread thunk)))

;; The list at the head is always proper, but each pair that leaves it becomes a cycle.
(define (race search)
  (let* ((head (list '(0) '(1))) (searches 0) (done #f)
         (reader (spawn (lambda ()
                          (do () (done) (set! searches (+ searches 1)) (guard (e (#t (set! done #t))) (search 'x head)))))))
    (do () ((> searches 0)) (thread-yield!))
    (do ((i 0 (+ i 1))) ((or done (= i 1000000)))
      (let ((old (cdr head))) (set-cdr! head (list '(1))) (set-cdr! old old)))
    (set! done #t)
    (thread-join! reader)))

(for-each race (list memq memv member assq assv assoc))

(define ring (list 0 1 2))
(set-cdr! (cddr ring) ring)
(check-error (memq 'x ring))
(check 1 (list-ref ring 10000000))
(let* ((running #f) (thread (spawn (lambda () (set! running #t) (list-tail ring (expt 2 60))))))
  (do () (running) (thread-yield!))
  (collect-garbage)
  (thread-terminate! thread))
(finish)
