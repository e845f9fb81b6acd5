;;; A loop over a slow primitive delays neither collection nor termination until its fuel runs out.
(include "../language/check.scm")

(define big (make-list 500000 0))
(define measure length)
(set! measure length) ; So that it is called as a value.

(define (turns-until-stopped collect? as-value?)
  (let* ((turns 0)
         (thread (make-thread (lambda ()
                                (do () (#f) (set! turns (+ turns 1)) (if as-value? (measure big) (length big)))))))
    (thread-start! thread)
    (do () ((> turns 0)) (thread-yield!))
    (when collect? (collect-garbage))
    (thread-terminate! thread)
    turns))

;; The fuel lasts for 2,048 turns. A starved first thread can lose a trial, so there are several.
(define (stops-early? collect? as-value?)
  (let try ((left 5))
    (and (> left 0) (or (< (turns-until-stopped collect? as-value?) 2000) (try (- left 1))))))

(check #t (stops-early? #f #f))
(check #t (stops-early? #f #t))
(check #t (stops-early? #t #f))
(check #t (stops-early? #t #t))
(finish)
