;;; Wherever a thread is terminated, it leaves nothing half done.
(include "../language/check.scm")

;; The padding moves the poll to another place in the step.
(define (interrupt padding step)
  (let* ((running #f)
         (thread (make-thread (lambda ()
                                (do ((i 0 (+ i 1))) ((= i padding)))
                                (do () (#f) (step) (set! running #t))))))
    (thread-start! thread)
    (do () (running) (thread-yield!))
    (thread-terminate! thread)))

(define (can-lock? mutex) (guard (e ((abandoned-mutex-exception? e) #t)) (mutex-lock! mutex 0)))
(define (has-ended? thread) (guard (e ((terminated-thread-exception? e) #t)) (thread-join! thread 0 #f)))
(define dead (let ((thread (make-thread list))) (thread-terminate! thread) thread))

(do ((padding 0 (+ padding 1))) ((= padding 24))
  (let ((mutex (make-mutex)) (victim dead))
    (interrupt padding (lambda () (mutex-lock! mutex) (mutex-unlock! mutex)))
    (check #t (can-lock? mutex))
    (mutex-unlock! mutex)
    (interrupt padding (lambda () (mutex-lock! mutex #f dead) (mutex-unlock! mutex)))
    (check #t (can-lock? mutex))
    (interrupt padding (lambda () (set! victim (make-thread list)) (thread-terminate! victim)))
    (check #t (or (has-ended? victim) (thread? (thread-start! victim))))))
(finish)
